"""A cohort's priors on disk: the one file that a later case needs. It names no subject. Serial."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path

import numpy as np

from tumor_fem.errors import InputError, listed
from tumor_fem.io.store.results import write_json
from tumor_fem.io.text import read_text
from tumor_fem.model.cohort_prior import CohortPrior, Level, mismatch

PRIORS = "population.json"
_FORMAT_VERSION = 1
_ARRAYS = ("mean", "covariance", "clock")
_SIZES = ("wander", "scatter", "scatter_gaps", "gap", "span")


def write_priors(folder: Path, whole: CohortPrior, groups: Mapping[str, CohortPrior]) -> None:
    def stored(prior: CohortPrior) -> dict:
        found = asdict(prior) | {key: getattr(prior, key).tolist() for key in _ARRAYS}
        del found["source"]
        return found | {"levels": [level._asdict() for level in prior.levels]}

    record = {"all": stored(whole), "groups": {name: stored(one) for name, one in groups.items()}}
    write_json(folder / PRIORS, {"format_version": _FORMAT_VERSION, **record})


def priors_file(path: Path) -> Path:
    """That in a cohort's folder, or the file itself."""
    if not (found := path / PRIORS if path.is_dir() else path).is_file():
        cause = f"holds no {PRIORS}" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}; name the folder that `tumor-fem cohort` wrote")
    return found


def load_cohort(folder: str | PathLike[str], group: str | None = None) -> CohortPrior:
    """The prior that the cohort in this folder gives a new tumour, for `Model(cohort=...)`.

    With `group`, the tumour is of that group, and otherwise of any.
    """
    text = read_text(path := priors_file(Path(folder)))
    try:
        record = json.loads(text)
        if (version := record["format_version"]) != _FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this tumor_fem reads version "
                f"{_FORMAT_VERSION}; upgrade tumor_fem"
            )
        groups = {name.casefold(): own for name, own in record["groups"].items()}
        if group is not None and group.casefold() not in groups:
            known = listed(map(repr, record["groups"] or ())) if groups else "none"
            raise InputError(f"{path} has no group {group!r}; it has {known}")
        stored = record["all"] if group is None else groups[group.casefold()]
        where = path.parent if path.name == PRIORS else path
        return _restored(stored, f"the cohort in {where}" + f" ({group})" * (group is not None))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a cohort's {PRIORS} ({error!r}); run the cohort again"
        ) from None


def _restored(stored: dict, source: str) -> CohortPrior:
    levels = tuple(Level(**level) for level in stored["levels"])
    mean, covariance, clock = (np.array(stored[key], float) for key in _ARRAYS)
    # Each of these raises if its part is damaged.
    np.asarray_chkfinite([mean, clock, *np.linalg.cholesky(covariance)]).reshape(
        len(levels) + 2, len(levels)
    )
    mismatch(stored["kind"], stored["kind"])
    others: dict = {key: float(stored[key]) for key in _SIZES}
    others["variations"] = {name: float(std) for name, std in stored["variations"].items()}
    others |= {key: stored[key] for key in ("subjects", "kind")}
    return CohortPrior(levels, mean, covariance, clock, source=source, **others)

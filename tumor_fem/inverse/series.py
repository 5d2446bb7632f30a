"""A problem's scans by what they show, and which species its first visit leaves unseen."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import linalg

from tumor_fem.errors import InputError, listed
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.model.equation import Model
from tumor_fem.model.views import View, Views
from tumor_fem.observations.combinations import spelt_alike
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total


def in_order(observations: Iterable[Observation], views: Views) -> list[Observation]:
    """By time, by formula and by threshold, with one spelling of each formula. Collective.

    First comes the formula of the first visit that holds the most kinds of cell, and then the most
    cells. It stands for the tumour wherever one edge or one density is wanted.
    """
    spelt, ranks = spelt_alike(observations, views), dict[str, tuple]()
    for seen in sorted(spelt, key=lambda o: (o.window, o.time, o.threshold or 0)):
        if seen.shows not in ranks:
            cells = total(seen.sampler.space.comm, seen.values)
            ranks[seen.shows] = seen.window, seen.time, -views.share(seen.shows), -cells
    order = sorted(ranks, key=lambda name: ranks[name])
    return sorted(spelt, key=lambda o: (o.time, order.index(o.shows), o.threshold or 0))


def unseen_species(
    model: Model, first: Sequence[View], unknowns: Mapping[str, Unknown]
) -> list[str]:
    """The starts that the `first` visit's formulas leave open, and that the user supplied."""
    slopes = np.array([view.weights for view in first])
    told = [unknowns[s].kind == "known" or unknowns[s].mean is not None for s in model.starts]
    supplied = _open(slopes) & told
    if (left := _open(np.vstack([slopes, np.eye(len(told))[supplied]]))).any():
        names = [name for name, is_open in zip(model.names, left, strict=True) if is_open]
        shown = listed(repr(view.name) for view in first).replace("'rho'", "the sum")
        fault = f"cannot tell {listed(names)} apart" if slopes[:, left].any() else ""
        raise InputError(
            f"the first visit shows {shown}, and so {fault or f'nothing of {listed(names)}'}. A "
            f"species that no scan shows needs a start or a prior: give [species.{names[-1]}] "
            f"start, its density at time 0, or [prior.{names[-1]}] mean, or else a scan that "
            "`shows` it"
        )
    return [start for start, chosen in zip(model.starts, supplied, strict=True) if chosen]


def _open(slopes: np.ndarray) -> np.ndarray:
    """Which species can change while the formulas with these slopes do not."""
    rows = slopes / np.abs(slopes).max(axis=1, keepdims=True).clip(1e-300)
    return np.linalg.norm(linalg.null_space(rows), axis=1) > 1e-9

"""A treatment's `dose_map` as the share of each dose that a place receives. Collective."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tumor_fem.case.domain import Domain
from tumor_fem.case.field_files import read_samples
from tumor_fem.case.schema import MAP_KEYS, Settings
from tumor_fem.model.fields import FieldLike, vertex_values
from tumor_fem.parallel import from_root, largest

# A plan's hot spots stay within this factor of what was prescribed.
_PLAUSIBLE = 1.5


def with_dose_share(entry: Settings, domain: Domain) -> Settings:
    """The arguments of the treatment that this entry describes."""
    share = source = entry.get("dose_map", 1.0)
    whole = entry.get("prescribed")
    if isinstance(source, Path):
        samples = from_root(domain.comm, lambda: read_samples(source, entry, domain.frame))
        if samples.image is not None and samples.image.parts > 1:
            domain.remark(f"The dose in {source} is the sum of its {samples.image.parts} files.")
        if whole is None and samples.image is not None and samples.image.in_gray:
            doses = entry["doses"]
            whole = float(np.sum(doses)) * (len(entry["times"]) if len(doses) == 1 else 1)
        share = domain.function(replace(samples, values=samples.values / (whole or 1)), str(source))
    peak = peak_share(domain, share)
    if whole and not 1 / _PLAUSIBLE < peak < _PLAUSIBLE:
        domain.note(
            f"{source} reaches {peak * whole:.3g} in the mesh, which is {peak:.3g} times the "
            f"prescribed dose of {whole:g}. Give the dose that this map prescribes as `prescribed`."
        )
    elif peak > _PLAUSIBLE:
        domain.note(
            f"The dose_map {source} reaches {peak:.3g}, but it is a share of each dose, so a dose "
            f"of {max(entry['doses']):g} becomes {peak * max(entry['doses']):.3g}. If it is in Gy "
            "or per cent, divide it by the prescribed dose, or give that as `prescribed`."
        )
    return {key: entry[key] for key in entry.keys() - MAP_KEYS} | {"dose_map": share}


def peak_share(domain: Domain, share: FieldLike) -> float:
    return largest(domain.comm, vertex_values(share, domain.space, "dose_map", domain.tissues))

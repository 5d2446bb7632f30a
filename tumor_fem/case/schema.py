"""The sections and keys of a case file, and the rules that hold between keys."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.case.conventions import convention
from tumor_fem.case.timeline import unit_of_time
from tumor_fem.errors import InputError
from tumor_fem.function_space import SYMMETRIES
from tumor_fem.inverse.unknowns import DEFAULT_KINDS, KINDS, PRIORS
from tumor_fem.io.images.dicom import dicom_files
from tumor_fem.io.images.formats import read_header

Settings = dict[str, Any]


@dataclass(frozen=True)
class Section:
    """`named` are the keys of parameters, if it may have any. A `lenient` one skips other keys.

    With `each`, its keys are names of the user's choice, and each holds such a section.
    """

    keys: dict[str, "read.Reader | Section"]
    required: tuple[str, ...] = ()
    repeated: bool = False
    named: tuple[str, ...] | None = None
    lenient: bool = False
    each: "Section | None" = None


_FIELDS = {name: read.field() for name in ("mu", "xi", "rho0")}
KIND = read.choice(*KINDS)
PRIOR = Section(
    {
        "kind": read.choice(*PRIORS),
        "mean": read.number,
        "length": read.positive,
        "std": read.positive,
        "weight": read.positive,
        "splines": read.whole(1),
    }
)
_TIMES = read.many(read.moment)
_RATE, _POSITIVE_RATE = read.or_name(read.not_negative), read.or_name(read.positive)
_OUTSIDE = read.choice("zero", "unobserved")
_PIXELS = {"pixel_size": read.many(read.positive, 3), "origin": read.many(read.number, 3)}
_OUTLINE = {"threshold": read.positive, "labels": read.many(read.label)}
_VOXELS = {"voxel_size": read.many(read.positive, 3)}
#: The keys that move a file onto the first visit.
MOTION_KEYS = {"anatomy": read.image, "anatomy_mask": read.image, "transform": read.transform}
#: The keys that say how to read the file of a cavity or of a later tumour.
REGION_KEYS = {"labels": _OUTLINE["labels"], "convention": convention}
REGION_KEYS |= MOTION_KEYS | _PIXELS | _VOXELS
#: The keys of a treatment that say how to read the file of its map.
MAP_KEYS = {"outside": _OUTSIDE, "prescribed": read.positive} | MOTION_KEYS | _VOXELS
_DOSES = {
    "times": _TIMES,
    "doses": read.many(read.not_negative),
    "dose_map": read.field(),
    "kills": read.many(read.text),
} | MAP_KEYS
#: For each kind of snapshot, the keys that it alone has.
_KIND_KEYS = {"density": (), "adc": ("adc_water", "adc_min"), "segmentation": ("threshold",)}

TREATMENTS = Section(
    {
        "radiotherapy": Section(
            {**_DOSES, "alpha": _RATE, "alpha_beta": _POSITIVE_RATE},
            required=("times", "doses", "alpha"),
            repeated=True,
        ),
        "chemotherapy": Section(
            {**_DOSES, "efficacy": _RATE, "half_life": _POSITIVE_RATE},
            required=("times", "doses", "efficacy", "half_life"),
            repeated=True,
        ),
        "surgery": Section(
            {"time": read.moment, "cavity": read.image, **REGION_KEYS},
            required=("time", "cavity"),
            repeated=True,
        ),
    }
)

SPECIES = Section(
    {
        "diffusion": read.diffusion,
        "growth": read.number_or_law,
        "start": read.field(),
        "boundary": read.whole_boundary,
        "cells": read.flag,
    },
    required=("diffusion", "growth"),
)

SCHEMA = Section(
    {
        "domain": Section(
            {
                "box": read.box,
                "cells": read.many(read.whole(1), 3),
                "symmetry": read.choice(*SYMMETRIES),
                "mesh": read.file,
                "facets": read.file,
                "mask": read.image,
                "threshold": read.number,
                "slice": read.plane,
                "size": read.positive,
                "fine_size": read.positive,
                "tissues": read.tissues,
                "anatomy": read.image,
                "background": read.image,
                "unit": read.unit,
                **_PIXELS,
                **_VOXELS,
            }
        ),
        "model": Section(
            {
                "reaction": read.choice("growth", "decay"),
                "growth": read.law,
                "diffusion": read.diffusion,
                "boundary": read.boundary,
                "exponent": _RATE,
                "capacity": read.positive,
                "front_thickness": read.positive,
                "tensor": read.file,
                "tensor_layout": read.choice("fsl", "dipy", "ants", "mrtrix"),
                "tensor_axes": read.choice("fsl", "voxel", "world", "lps"),
                "time_origin": read.calendar,
                "time_unit": unit_of_time,
            }
        ),
        "species": Section({}, each=SPECIES),
        **TREATMENTS.keys,
        "unknowns": Section(dict.fromkeys(DEFAULT_KINDS, KIND)),
        "known": Section(dict(_FIELDS)),
        "guess": Section(dict(_FIELDS)),
        "bounds": Section(dict.fromkeys(DEFAULT_KINDS, read.interval(read.limit))),
        "prior": Section(
            {
                **dict.fromkeys(DEFAULT_KINDS, PRIOR),
                "cohort": read.cohort,
                "cohort_group": read.text,
            }
        ),
        "errors": Section(
            dict.fromkeys(("smooth", "shift", "warp", "hidden_below", "restart"), read.not_negative)
            | {"pace": read.not_negative}
            | dict.fromkeys(("smooth_length", "warp_length"), read.positive)
        ),
        "snapshots": Section(
            {
                "time": read.moment,
                "times": _TIMES,
                "file": read.file,
                "field": read.text,
                "frame": read.whole(0),
                "channel": read.whole(0),
                **_PIXELS,
                **_VOXELS,
                **MOTION_KEYS,
                "outside": _OUTSIDE,
                "scale": read.positive,
                "mask": read.file,
                "kind": read.choice(*_KIND_KEYS),
                **_OUTLINE,
                "shows": read.law,
                "outlines": Section(
                    {**_OUTLINE, "shows": read.law}, required=("threshold",), repeated=True
                ),
                "convention": convention,
                "fill_holes": read.flag,
                "close_gaps": read.positive,
                "adc_water": read.positive,
                "adc_min": read.positive,
                "noise": read.positive,
            },
            required=("file",),
            repeated=True,
        ),
        "window": Section(
            {
                "file": read.file,
                "box": read.box,
                "times": _TIMES,
                "noise": read.positive,
                "shows": read.law,
            },
            required=("file", "box", "times"),
        ),
        "burden": Section(
            {
                "times": _TIMES,
                "values": read.many(read.number),
                "noise": read.many(read.positive),
                "shows": read.law,
            },
            required=("times", "values"),
        ),
        "table": Section(
            {
                "file": read.file,
                "time": read.text,
                "position": read.many(read.text, 3),
                "density": read.columns,
                "decimal": read.choice(".", ","),
                "noise": read.positive,
            },
            required=("file", "time", "position", "density"),
        ),
        "simulate": Section(
            {
                **_FIELDS,
                "times": _TIMES,
                "noise": read.not_negative,
                "seed": read.whole(0),
                "shows": read.many(read.law),
                "refine": read.whole(0),
                "window_box": read.box,
                "window_times": _TIMES,
            },
            required=("mu", "xi", "rho0", "times"),
        ),
        "forecast": Section(
            {"times": _TIMES, "threshold": read.positive, "samples": read.whole(0)}
        ),
        "infiltration": Section(
            {"margin": read.positive, "core": read.positive, "later": read.image, **REGION_KEYS}
        ),
        "solver": Section(
            {
                "time_step": read.positive,
                "tolerance": read.positive,
                "memory_mb": read.positive,
                "petsc": read.petsc_options,
            }
        ),
    },
    required=("domain",),
)


def conflicts(settings: Settings) -> list[str]:
    """Faults that lie between keys. A value that is at fault itself is None here."""
    faults = _domain_conflicts(settings["domain"]) if settings.get("domain") is not None else []
    for count, entry in enumerate(settings.get("snapshots") or [], 1):
        faults += [f"[[snapshots]] number {count} {fault}" for fault in _snapshot_conflicts(entry)]
    model = settings.get("model") or {}
    if ("tensor" in model) != ("tensor_layout" in model) and not _states_layout(model):
        faults.append('[model] tensor and tensor_layout, such as "fsl" or "dipy", go together')
    if "growth" in model and model.get("reaction") == "decay":
        faults.append("[model] reaction is the built-in law's sign; put the sign in growth instead")
    if "facets" in (settings.get("domain") or {}) and "boundary" not in model:
        faults.append("[domain] facets goes with a [model] boundary that is given by parts")
    if all((burden := settings.get("burden") or {}).get(key) for key in ("times", "values")):
        count = len(burden["times"])
        if len(burden["values"]) != count or len(burden.get("noise") or [0]) not in (1, count):
            faults.append("[burden] needs a value for each time, and one noise for each or for all")
    if (prior := settings.get("prior") or {}) and "cohort_group" in prior and "cohort" not in prior:
        faults.append("[prior] cohort_group needs a cohort")
    if "tensor_axes" in model and "tensor" not in model:
        faults.append("[model] tensor_axes needs a tensor")
    for name in ("radiotherapy", "chemotherapy"):
        for entry in settings.get(name) or []:
            if not isinstance(entry.get("dose_map", 1.0), Path | None):
                strays = [key for key in MAP_KEYS if key in entry]
                faults += [f"[[{name}]] {key} needs a file as dose_map" for key in strays]
    for name, section in SCHEMA.keys.items():
        if isinstance(section, Section) and "anatomy_mask" in section.keys:
            given: Any = settings.get(name) or {}
            label = f"[[{name}]]" if section.repeated else f"[{name}]"
            if any(map(_stray_mask, given if section.repeated else [given])):
                faults.append(f"{label} anatomy_mask goes with an anatomy, and no transform")
    simulate = settings.get("simulate") or {}
    if ("window_box" in simulate) != ("window_times" in simulate):
        faults.append("[simulate] window_box and window_times go together")
    return faults


def _stray_mask(entry: Settings) -> bool:
    return "anatomy_mask" in entry and ("anatomy" not in entry or "transform" in entry)


def _states_layout(model: Settings) -> bool:
    with suppress(InputError):
        return bool(model.get("tensor")) and read_header(model["tensor"]).tensor_frame is not None
    return False


def _domain_conflicts(domain: Settings) -> list[str]:
    if ("box" in domain) == bool(domain.keys() & {"mesh", "mask", "anatomy"}):
        return ["[domain] needs either a box with cells, or a mesh or mask or anatomy"]
    if ("box" in domain) != ("cells" in domain):
        return ["[domain] box and cells go together"]
    if domain.get("box") and domain["cells"] and len(domain["box"]) != len(domain["cells"]):
        return ["[domain] cells needs one number for each axis of the box"]
    unused = ["size", "fine_size", "tissues", *_PIXELS] if "box" in domain else []
    box = domain.get("box") or [[0]]
    if "symmetry" in domain and ("box" not in domain or len(box) > 1 or box[0][0] < 0):
        return [
            "[domain] symmetry makes a box a radius, so it needs a 1D box that starts from 0 up"
        ]
    unused += [] if "mask" in domain else ["threshold"]
    faults = [
        f"[domain] {key} does not apply to this kind of domain" for key in unused if key in domain
    ]
    return faults or _template_conflicts(domain)


def _template_conflicts(domain: Settings) -> list[str]:
    template = f'tissues = "{read.TEMPLATE}"'
    if domain.get("tissues") == read.TEMPLATE and not domain.keys() & {"mask", "anatomy"}:
        return [f"[domain] {template} needs an image to register to: a brain mask or an anatomy"]
    if "anatomy" in domain and domain.get("tissues", []) not in (read.TEMPLATE, None):
        return [f"[domain] anatomy goes with {template}; to draw over an image, use background"]
    return []


def _snapshot_conflicts(entry: Settings) -> list[str]:
    faults = _kind_conflicts(entry)
    dated = any(path and dicom_files(path) for path in (entry.get("file"), entry.get("anatomy")))
    untimed = not (dated or entry.keys() & {"time", "times"})
    if untimed or ("times" in entry and entry.keys() & {"time", "frame"}):
        faults.append("needs the key 'time', or else 'times' for all the frames of a stack")
    if "outlines" in entry and (entry["outlines"] == [] or entry.keys() & _OUTLINE):
        faults.append("needs one or more outlines, with every threshold and label within them")
    if "close_gaps" in entry and entry.get("fill_holes", False) is False:
        faults.append("has close_gaps, which goes with fill_holes = true")
    if (entry.get("adc_min") or 0) >= (entry.get("adc_water") or float("inf")):
        faults.append("needs adc_min below adc_water")
    return faults


def _kind_conflicts(entry: Settings) -> list[str]:
    own = entry.get("kind", "segmentation" if "outlines" in entry else "density")
    if own is None:
        return []
    given = [*entry, "threshold"] if "outlines" in entry else list(entry)
    faults = [f"needs the key {key!r} for its kind" for key in _KIND_KEYS[own] if key not in given]
    for kind in sorted(_KIND_KEYS.keys() - {own}):
        strays = [key for key in _KIND_KEYS[kind] if key in given]
        faults += [f'has {key}, which goes with kind = "{kind}"' for key in strays]
    if own != "segmentation" and "mask" not in entry:
        strays = [key for key in ("labels", "convention", "fill_holes") if key in entry]
        faults += [f'has {key}, which goes with kind = "segmentation" or a mask' for key in strays]
    return faults

"""A result's density over time, for ParaView. Serial."""

from pathlib import Path

import numpy as np

from tumor_fem.inverse.result import kind_of, prefixes_of
from tumor_fem.io.mesh_files.xdmf_writer import write_series
from tumor_fem.io.store.results import Gathered
from tumor_fem.report.result_pictures import snapshot_record

SERIES = ("series.xdmf", "series.h5")

Steps = dict[float, dict[str, np.ndarray]]


def save_series(folder: Path, whole: Gathered) -> None:
    summary, arrays = whole.summary, whole.arrays
    prefixes = prefixes_of(summary).values()

    def step(name: str) -> dict[str, np.ndarray]:
        return {f"{prefix}density": arrays[prefix + name] for prefix in prefixes}

    if kind_of(summary) == "reconstruction" and len(prefixes) == 1:
        steps = _fitted(whole)
    else:
        steps = {}
        if "last_scan" in arrays:
            steps[summary["last_scan_time"]] = step("last_scan")
        times = summary.get("times") or sorted(set(summary["snapshot_times"]))
        steps |= {time: step(f"density_{j}") for j, time in enumerate(times)}
    write_series(folder / SERIES[0], whole.mesh, steps)


def _fitted(result: Gathered) -> Steps:
    """The solution at each visit. A result that lacks it has the fit where a density was seen."""
    summary, arrays, steps = result.summary, result.arrays, Steps()
    for j, time in enumerate(summary["snapshot_times"]):
        steps.setdefault(time, {"density": np.full(len(result.mesh.points), np.nan)})
        if not snapshot_record(summary, j).get("threshold"):
            steps[time] = {"density": arrays[f"fit_{j}"]}
    for k, visit in enumerate(summary.get("agreement") or []):
        if f"solution_{k}" in arrays:
            steps[visit["time"]] = {"density": arrays[f"solution_{k}"]}
    return steps

"""How a fit matches each visit: the two outlines, the two volumes and their overlap."""

from typing import Any

import numpy as np

from tumor_fem.io.store.results import Gathered
from tumor_fem.report.drawing.numbers import Numbers, table_of
from tumor_fem.report.drawing.outlines import Overlap, Region
from tumor_fem.report.result_pictures import MOST_SNAPSHOTS, snapshot_record, spread_out
from tumor_fem.report.units import DENSITY, Units, labelled
from tumor_fem.report.wording import is_number, number, of_what


def chosen_visits(summary: dict[str, Any], most: int) -> list[int]:
    """For each formula that the scans show, at most so many places in `agreement`."""
    visits, groups = summary.get("agreement") or [], dict[str | None, list[int]]()
    for k, visit in enumerate(visits):
        groups.setdefault(visit.get("shows"), []).append(k)
    dice = [visit["dice"] for visit in visits]
    return [own[k] for own in groups.values() for k in _with_worst([dice[k] for k in own], most)]


def _with_worst(scores: list[float], most: int) -> list[int]:
    """Evenly spaced places, of which the nearest gives way to that of the lowest score."""
    chosen = spread_out(len(scores), most)
    if len(scores) > most and (worst := int(np.argmin(scores))) not in chosen:
        chosen[min(range(1, most - 1), key=lambda k: abs(chosen[k] - worst))] = worst
    return chosen


def visit_overlaps(result: Gathered, units: Units) -> list[Overlap]:
    """For a reconstruction or an infiltration."""
    summary, arrays, found = result.summary, result.arrays, []
    for k in chosen_visits(summary, MOST_SNAPSHOTS):
        visit = summary["agreement"][k]
        (j, outlined), level = _snapshot_of(summary, visit), visit["threshold"]
        # So scaled, a mask's outline lies at the threshold.
        scale = 2 * level if outlined else 1
        model = arrays.get("grown", arrays.get(f"solution_{k}"))
        fit = Region("fit", scale * arrays[f"fit_{j}"] if model is None else model, level)
        when = units.moment(visit["time"]) + of_what(visit)
        sizes = f"scan {number(visit['measured'])}, fit {number(visit['fitted'])} {units.volume}"
        title = f"{when}\n{sizes}; Dice {number(visit['dice'], '.2f')}"
        scan = Region("scan", scale * arrays[f"data_{j}"], level)
        found.append(Overlap(title, when, result.mesh, scan, [fit]))
    return found


def agreement_table(summary: dict[str, Any], units: Units) -> Numbers:
    heads = {
        "time": labelled("time", units.time),
        "source": "scan",
        "threshold": labelled("threshold", DENSITY),
        "measured": labelled(f"scan's {units.measure}", units.volume),
        "fitted": labelled(f"fit's {units.measure}", units.volume),
        "dice": "Dice",
    }
    heads |= {"shows": "shows"} if summary.get("species") else {}
    visits = summary.get("agreement") or []
    return table_of([{head: visit[key] for key, head in heads.items()} for visit in visits])


def _snapshot_of(summary: dict[str, Any], visit: dict[str, Any]) -> tuple[int, bool]:
    """The place of the snapshot on which a visit was judged, and whether it is a segmentation."""
    if times := summary.get("snapshot_times"):
        records = {
            j: snapshot_record(summary, j) for j, t in enumerate(times) if t == visit["time"]
        }
    else:
        records = dict(enumerate(summary["observations"]))
    j = max(
        records,
        key=lambda j: (
            records[j].get("shows") == visit.get("shows"),
            records[j].get("source") == visit["source"],
            records[j].get("threshold") == visit["threshold"],
            records[j].get("threshold") is None,
        ),
    )
    return j, is_number(records[j].get("threshold"))

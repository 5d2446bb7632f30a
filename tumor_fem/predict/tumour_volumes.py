"""The tumour's volume in each of a result's scans. Collective."""

import numpy as np

from tumor_fem.inverse.result import Result
from tumor_fem.model.views import SUM
from tumor_fem.solvers.contours import volume_above


def observed_volumes(result: Result, threshold: float, shows: str = SUM) -> dict[str, list[float]]:
    """The visits' times, and the volumes that their scans measure of a species or of the sum.

    A visit counts by its density, or else by the outline whose threshold is nearest.
    """
    records = [record for record in result.summary["observations"] if not record["window"]]
    levels = [record.get("threshold") for record in records]
    order = np.argsort([abs(level - threshold) if level else -1 for level in levels], kind="stable")
    chosen = {records[j]["time"]: j for j in order[::-1] if records[j].get("shows", SUM) == shows}

    def volume(j: int) -> float:
        level = 0.5 if levels[j] else threshold
        if (table := result.measured.get(f"volumes_{j}")) is not None:
            return float(np.interp(level, *table))
        # Formats 1 to 3 hold a scan only as it lies on the vertices.
        return volume_above(result.space, np.nan_to_num(result.arrays[f"data_{j}"]), level)

    found = {}
    for k, time in enumerate(sorted({record["time"] for record in records})):
        if time in chosen:
            found[time] = volume(chosen[time])
        elif (table := result.measured.get(f"volumes_of_{shows}_{k}")) is not None:
            found[time] = float(np.interp(threshold, *table))
    return {"times": list(found), "values": list(found.values())}

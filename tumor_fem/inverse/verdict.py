"""Whether a fit converged and matches its scans, in the sentence that opens every output."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

#: Residuals are not noise from this multiple of it on.
EXCESS = 1.5
# A fit misses a scan if their tumours overlap by under half, or one is twice the other.
_LEAST_DICE, _MOST_RATIO = 0.5, 2.0
# A mismatch below this share of the tumour's greatest volume is a few voxels of a remnant.
_REMNANT = 0.05
# Two people who outline one tumour agree about this well.
_CLOSE_DICE = 0.85

Summary = Mapping[str, Any]


def verdict_of(summary: Summary) -> dict[str, Any]:
    """A fit's `headline`, its `faults` as warnings, and whether its intervals can be `trusted`."""
    visits, failings, faults = summary.get("agreement", []), [], []
    if missed := [visit for visit in visits if _misses(visit, summary)]:
        worst = min(missed, key=lambda visit: visit["dice"])
        failings.append(f"misses {len(missed)} of its {len(visits)} scans")
        faults.append(
            f"The fit misses {worst['source']}: its tumour measures {worst['fitted']:.4g} for the "
            f"scan's {worst['measured']:.4g}, with a Dice overlap of {worst['dice']:.2f}. See with "
            "`tumor-fem check --out` if the visits line up. Then check their times, any treatment "
            "or operation, and the values and bounds that the case gives."
        )
    if stopped := [stage for stage in summary["stages"] if not stage["converged"]]:
        failings.append("did not converge")
        faults.append(
            f"The stage '{stopped[0]['name']}' stopped before it converged: "
            f"{stopped[0]['reason']}. Give a better [guess] or fewer unknowns, and check any "
            "options given to the optimiser."
        )
    odd = summary.get("odd_visit")
    headline = f"The fit {' and '.join(failings)}. Do not rely on it; its intervals do not hold."
    if not failings:
        headline = "The fit converged"
        # Outlines that lie apart and yet are no miss are of noise or of a remnant.
        if overlaps := [visit["dice"] for visit in visits if not _apart(visit)]:
            least = min(overlaps)
            rough = "" if least >= _CLOSE_DICE else "roughly "
            headline += f" and {rough}matches the scans (lowest Dice overlap {least:.2f})"
        if odd and len(odd["suspects"]) > 2:
            headline += ", but under this model the visits are at odds, which may bias it"
        elif odd:
            names = " or ".join(PurePath(source).name for source in odd["suspects"])
            headline += f", but {names} is at odds with the other visits, and may bias it"
        headline += "."
    faults += [odd["warning"]] if odd else []
    return {"trusted": not failings, "headline": headline, "faults": faults}


def add_verdict(summary: dict[str, Any]) -> None:
    """Its faults go ahead of the other warnings."""
    verdict = summary["verdict"] = verdict_of(summary)
    summary["warnings"] = [*verdict["faults"], *summary["warnings"]]


def _misses(visit: Summary, summary: Summary) -> bool:
    """For an entry of the summary's `agreement`."""
    for scan in summary["observations"]:
        if scan["threshold"] is None and _same(scan, visit):
            # Noise alone can spoil the outline of a faint or flat density, and an outline cannot
            # show that the density inside it is wrong by more than its peak.
            if scan["rms_residual"] <= EXCESS * (scan["noise"] or 0):
                return False
            if scan["rms_residual"] > 2 * visit["threshold"]:
                return True
    mismatch = (visit["measured"] + visit["fitted"]) * (1 - visit["dice"])
    return _apart(visit) and mismatch > _REMNANT * max(v["measured"] for v in summary["agreement"])


def _apart(visit: Summary) -> bool:
    smaller, larger = sorted([visit["measured"], visit["fitted"]])
    return visit["dice"] < _LEAST_DICE or larger > _MOST_RATIO * smaller


def _same(scan: Summary, visit: Summary) -> bool:
    alike = scan.get("time") == visit["time"] and scan.get("shows") == visit.get("shows")
    return alike and not scan["window"]

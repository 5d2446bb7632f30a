"""`tumor-fem cohort`: fit many subjects, and pool them."""

from argparse import Namespace
from typing import Any

from tumor_fem.case import values as read
from tumor_fem.cli.terminal import flags, note, say, warn, with_progress
from tumor_fem.errors import InputError
from tumor_fem.progress_lines import Listener
from tumor_fem.report.units import Units
from tumor_fem.report.wording import number
from tumor_fem.study.cohort import cohort


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    out, whole = arguments.out, read.whole(1)
    options = flags(
        arguments, threshold=read.positive, samples=read.whole(0), ahead=whole, visits=whole
    )
    if options and not arguments.backtest:
        raise InputError(f"--{next(iter(options))} goes with --backtest")
    options |= {"backtests": arguments.backtest, "overwrite": arguments.overwrite}
    summary = cohort(
        arguments.cases, out, subjects=arguments.subjects, progress=progress, **options
    ).summary
    if not summary:
        say(f"This task's subjects are in {out}. The array's last task to end will pool them all.")
        return
    _describe(summary)
    say(f"The cohort is in {out}; open {out / 'cohort.html'}")


def _describe(summary: dict[str, Any]) -> None:
    say(summary["verdict"]["headline"])
    if kept := sum(subject["kept"] for subject in summary["subjects"]):
        say(f"{kept} of the fits had not changed, and were kept from an earlier run.")
    units = Units.of(summary, 1)
    for name, law in summary["population"].items():
        scale, sign = ("of the logarithm ", "/") if law["logarithmic"] else ("", "-")
        mean = _estimate(law["mean"], units.unit(name))
        say(f"{name}: mean {mean}, spread {scale}{_estimate(law['spread'])}")
        say(
            *(f"  {one['of']} {sign} {one['from']}: {_estimate(one)}" for one in law["differences"])
        )
    for found in (summary["backtests"] or {}).get("scores", []):
        title = "{forecasts} forecasts from {visits} visit".format(**found) + "s" * (
            found["visits"] > 1
        )
        say(f"{title:<30}{'Dice':>7}{'size error':>12}{'band held':>11}{'its width':>11}")
        for name, score in found["predictions"].items():
            forms = {"volume_error": ".1%", "band_hit_rate": ".0%", "band_width": ".2f"}
            error, held, width = (number(score.get(key), form) for key, form in forms.items())
            say(f"  {name:<28}{score['dice']:>7.3f}{error:>12}{held:>11}{width:>11}")
    note(summary["notes"])
    if warned := sum(bool(subject.get("warnings")) for subject in summary["subjects"]):
        note([f"{warned} of the fits gave warnings, which their own reports hold."])
    warn(summary["warnings"])


def _estimate(found: dict[str, Any], unit: str = "") -> str:
    return f"{found['value']:.3g} {unit}".strip() + " (95%: {:.3g} to {:.3g})".format(
        *found["interval"]
    )

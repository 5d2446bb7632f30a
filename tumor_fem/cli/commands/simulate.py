"""`tumor-fem simulate`: make noisy observations from known fields."""

from argparse import Namespace

from tumor_fem.case import values as read
from tumor_fem.case.case_file import load_case
from tumor_fem.case.simulated import write_simulated_case
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import flags, note, say, warn, with_progress
from tumor_fem.errors import InputError, blamed_on
from tumor_fem.progress_lines import Listener


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    guard_output(arguments.out, "case", arguments.overwrite, ["case.toml"], arguments.case)
    given = flags(arguments, noise=read.not_negative, seed=read.whole(0))
    case = load_case(arguments.case, progress=progress)
    if "simulate" not in case.settings:
        raise InputError(
            f"{case.path} needs a [simulate] section with mu, xi, rho0 and times"
            ", or its own law's parameters in place of mu and xi"
        )
    plan = case.settings["simulate"] | given
    with blamed_on(case.path):
        write_simulated_case(case, plan, arguments.out, arguments.overwrite)
    note(case.domain.remarks)
    warn(case.domain.notes)
    say(f"Wrote {arguments.out / 'case.toml'}, its observations, and the true fields in truth/")

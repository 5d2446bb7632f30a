"""The commands that make inputs: `example`, `simulate` and `mesh`."""

from argparse import Namespace
from pathlib import Path

from tumor_fem.cli.terminal import WORLD, flags, guard_output, say, warn
from tumor_fem.errors import InputError
from tumor_fem.io import case_values as read
from tumor_fem.io.anatomy import domain_arrays
from tumor_fem.io.case import blamed_on, load_case
from tumor_fem.io.images import is_image
from tumor_fem.io.mesh_files import write_mesh
from tumor_fem.io.meshing import describe_quality, quality_report
from tumor_fem.io.results import write_json
from tumor_fem.io.synthetic import write_simulated_case
from tumor_fem.parallel import only_root


def example(arguments: Namespace) -> None:
    out = arguments.folder
    case = load_case(Path(__file__).with_name("example.toml"))
    write_simulated_case(case, case.settings["simulate"], out, arguments.overwrite)
    say(
        f"Wrote a simulated tumour's scans, in mm and days, and their case file into {out}. Next:",
        f"  tumor-fem reconstruct {out / 'case.toml'} --out {out / 'fit'}",
        f"  tumor-fem forecast {out / 'case.toml'} --result {out / 'fit'} --out {out / 'forecast'}",
    )


def simulate(arguments: Namespace) -> None:
    guard_output(arguments.out, "case", arguments.overwrite, ["case.toml"], arguments.case)
    given = flags(arguments, noise=read.not_negative, seed=read.whole(0))
    case = load_case(arguments.case)
    if "simulate" not in case.settings:
        raise InputError(f"{case.path} needs a [simulate] section with mu, xi, rho0 and times")
    plan = case.settings["simulate"] | given
    with blamed_on(case.path):
        write_simulated_case(case, plan, arguments.out, arguments.overwrite)
    warn(case.domain.notes)
    say(f"Wrote {arguments.out / 'case.toml'}, its observations, and the true fields in truth/")


def mesh(arguments: Namespace) -> None:
    source, out = arguments.input, arguments.out
    if out.suffix != ".xdmf":
        raise InputError(f"--out must name an .xdmf file, not {out}")
    quality = out.with_suffix(".quality.json")
    files = read.many(read.file)
    domain = flags(
        arguments,
        size=read.positive,
        fine_size=read.positive,
        threshold=read.number,
        slice=read.plane,
        tissues=files,
        tumour=files,
    )
    if not is_image(source) and "threshold" in domain:
        raise InputError(f"--threshold applies to an image, and {source} is not one")
    if "fine_size" in domain and "tumour" not in domain:
        raise InputError("--fine-size needs --tumour, the scans that show where to refine")
    domain["mask" if is_image(source) else "mesh"] = source
    names = [path.name for path in (out, out.with_suffix(".h5"), quality)]
    destination = guard_output(out.parent, f"mesh {out.stem}", arguments.overwrite, names, domain)

    def make() -> None:
        arrays = domain_arrays(domain, [{"file": path} for path in domain.get("tumour", [])])
        report = quality_report(arrays)
        with destination.writing() as staging:
            write_mesh(staging / out.name, arrays)
            write_json(staging / quality.name, report | {"notes": arrays.notes})
        warn(arrays.notes)
        say(*describe_quality(report), f"Wrote {out} and {quality}")

    only_root(WORLD, make)

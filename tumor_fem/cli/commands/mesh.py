"""`tumor-fem mesh`: make or convert a mesh, and report its quality."""

from argparse import Namespace

from tumor_fem.case import values as read
from tumor_fem.case.domain_mesh import domain_arrays, read_mask
from tumor_fem.case.frame import frame_of
from tumor_fem.case.placing import is_grid
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import WORLD, flags, say, warn, with_progress
from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files import write_mesh
from tumor_fem.io.meshing import describe_quality, quality_report
from tumor_fem.io.store.results import write_json
from tumor_fem.parallel import only_root
from tumor_fem.progress_lines import Listener


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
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
        pixel_size=read.many(read.positive, 3),
    )
    if not is_grid(source) and "threshold" in domain:
        raise InputError(f"--threshold applies to an image, and {source} is not one")
    if "fine_size" in domain and "tumour" not in domain:
        raise InputError("--fine-size needs --tumour, the scans that show where to refine")
    domain["mask" if is_grid(source) else "mesh"] = source
    names = [path.name for path in (out, out.with_suffix(".h5"), quality)]
    destination = guard_output(out.parent, f"mesh {out.stem}", arguments.overwrite, names, domain)

    def make() -> None:
        scans = [{"file": path} for path in domain.get("tumour", [])]
        frame = frame_of(domain, scans)
        arrays = domain_arrays(
            domain, read_mask(domain, frame), scans, frame, progress, afresh=True
        )
        report = quality_report(arrays)
        with destination.writing() as staging:
            write_mesh(staging / out.name, arrays)
            write_json(staging / quality.name, report | {"notes": arrays.notes})
        warn(arrays.notes)
        unit = [f"Lengths are in {frame.unit}"] if frame.unit and "mask" in domain else []
        say(*describe_quality(report), *unit, f"Wrote {out} and {quality}")

    only_root(WORLD, make)

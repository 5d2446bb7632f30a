"""`tumor-fem mesh`: make or convert a mesh, and report its quality."""

from argparse import Namespace

from tumor_fem.case import values as read
from tumor_fem.case.domain_mesh import domain_arrays, read_mask
from tumor_fem.case.frame import Frame, frame_of
from tumor_fem.case.placing import is_grid, read_placed
from tumor_fem.case.schema import Settings
from tumor_fem.cli.folders import guard_output
from tumor_fem.cli.terminal import WORLD, flags, say, warn, with_progress
from tumor_fem.errors import InputError
from tumor_fem.io.images.labels import find_labels
from tumor_fem.io.mesh_files import write_mesh
from tumor_fem.io.meshing import describe_quality, quality_report
from tumor_fem.io.store.results import write_json
from tumor_fem.parallel import only_root
from tumor_fem.progress_lines import Listener
from tumor_fem.report.check_tissues import fit_line, fit_record


@with_progress
def run(arguments: Namespace, progress: Listener | None) -> None:
    source, out = arguments.input, arguments.out
    if out.suffix != ".xdmf":
        raise InputError(f"--out must name an .xdmf file, not {out}")
    quality = out.with_suffix(".quality.json")
    domain = flags(
        arguments,
        size=read.positive,
        fine_size=read.positive,
        threshold=read.number,
        slice=read.plane,
        tissues=read.tissues,
        tumour=read.many(read.file),
        pixel_size=read.many(read.positive, 3),
        voxel_size=read.many(read.positive, 3),
    )
    if not is_grid(source) and "threshold" in domain:
        raise InputError(f"--threshold applies to an image, and {source} is not one")
    if not is_grid(source) and domain.get("tissues") == read.TEMPLATE:
        raise InputError(
            f"--tissues {read.TEMPLATE} needs a brain mask or a T1 image, and {source} is no image"
        )
    if "fine_size" in domain and "tumour" not in domain:
        raise InputError("--fine-size needs --tumour, the scans that show where to refine")
    domain["mask" if is_grid(source) else "mesh"] = source
    names = [path.name for path in (out, out.with_suffix(".h5"), quality)]
    destination = guard_output(out.parent, f"mesh {out.stem}", arguments.overwrite, names, domain)

    def make() -> None:
        scans = [{"file": path} for path in domain.get("tumour", [])]
        frame = frame_of(domain, scans)
        own = _with_anatomy(domain, frame)
        arrays = domain_arrays(own, read_mask(own, frame), scans, frame, progress, afresh=True)
        fits = [fit_record(fit) for fit in frame.fits.values()]
        report = quality_report(arrays)
        template = {"template": fits[0]} if fits else {}
        with destination.writing() as staging:
            write_mesh(staging / out.name, arrays)
            write_json(staging / quality.name, report | template | {"notes": arrays.notes})
        warn(arrays.notes)
        unit = [f"Lengths are in {frame.unit}"] if frame.unit and "mask" in domain else []
        say(*describe_quality(report), *map(fit_line, fits), *unit, f"Wrote {out} and {quality}")

    only_root(WORLD, make)


def _with_anatomy(domain: Settings, frame: Frame) -> Settings:
    """For the template, an image that holds no labels is an anatomy and not a mask."""
    if domain.get("tissues") != read.TEMPLATE or "threshold" in domain:
        return domain
    if find_labels(read_placed(domain["mask"], {}, frame).data, "", []) is not None:
        return domain
    return {"anatomy" if key == "mask" else key: value for key, value in domain.items()}

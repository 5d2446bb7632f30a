"""Write everything that a finished run leaves in its folder."""

from os import PathLike
from pathlib import Path

from tumor_fem.inverse.result import Result
from tumor_fem.io.case import Case
from tumor_fem.io.output import refuse_existing, staged
from tumor_fem.io.results import ARCHIVE, gather_result
from tumor_fem.parallel import only_root
from tumor_fem.report.pictures import result_figures

ON_GRID = [name + end for name in ("mu", "xi", "rho0", "diffusion") for end in ("", "_std")]
OUTPUTS = (
    "summary.json",
    ARCHIVE,
    *(f"fields.{suffix}" for suffix in ("xdmf", "h5", "png")),
    "fit.png",
    "convergence.png",
    *(f"{name}{suffix}" for name in ON_GRID for suffix in (".npy", ".nii.gz")),
)


def save_result(
    result: Result, folder: str | PathLike[str], case: Case | None = None, overwrite: bool = False
) -> None:
    """Write the summary, fields and pictures; with `case`, fields on its first snapshot's grid too.

    Collective.
    """
    folder, comm = Path(folder), result.mesh.comm
    only_root(comm, lambda: refuse_existing(folder, () if overwrite else OUTPUTS))
    whole = gather_result(result)
    grid, gridded = case.grid if case else None, {}
    if case and grid:
        placed = case.domain.place(grid, "the first snapshot")
        names = [name for name in ON_GRID if name in result.arrays]
        if result.summary["unknowns"]["diffusion"] == "known":
            names.remove("diffusion")
        gridded = {name: placed.evaluate(result.arrays[name]) for name in names}

    def write() -> None:
        assert whole is not None
        with staged(folder, stale=OUTPUTS) as staging:
            whole.write(staging)
            for name, values in gridded.items():
                assert grid is not None
                grid.write(staging / name, values)
            for name, figure in result_figures(whole).items():
                figure.savefig(staging / f"{name}.png", dpi=90)

    only_root(comm, write)

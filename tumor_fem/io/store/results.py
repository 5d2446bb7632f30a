"""Results on disk."""

import json
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from tumor_fem.errors import InputError
from tumor_fem.function_space import space_of
from tumor_fem.inverse.result import Result
from tumor_fem.io.dolfinx_mesh import distribute, gather_mesh
from tumor_fem.io.mesh_files import MeshArrays, write_mesh
from tumor_fem.io.store.archive import FORMAT_VERSION, group, read_archive, write_archive
from tumor_fem.io.store.staging import finish_pending
from tumor_fem.parallel import bulk, only_root

ARCHIVE = "result.npz"


@dataclass(frozen=True)
class Gathered:
    """A whole result on one rank: `arrays` holds a value for each of the mesh's points."""

    mesh: MeshArrays
    arrays: dict[str, np.ndarray]
    summary: dict[str, Any]
    posterior: dict[str, np.ndarray]
    measured: dict[str, np.ndarray] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        summary = self.summary | {"format_version": FORMAT_VERSION}
        write_json(folder / "summary.json", summary)
        write_mesh(folder / "fields.xdmf", self.mesh, self.arrays)
        contents = mesh_contents(self.mesh)
        contents |= {f"fields/{name}": values for name, values in self.arrays.items()}
        contents |= {f"posterior/{name}": values for name, values in self.posterior.items()}
        contents |= {f"measured/{name}": values for name, values in self.measured.items()}
        write_archive(folder / ARCHIVE, summary, contents)

    @classmethod
    def read(cls, folder: Path) -> "Gathered":
        finish_pending(folder)
        summary, contents = read_archive(folder / ARCHIVE)
        if "mesh/points" not in contents:
            raise InputError(f"{folder / ARCHIVE} is not a result")
        mesh = mesh_from_contents(contents)
        arrays, draws, measured = (group(contents, n) for n in ("fields", "posterior", "measured"))
        return cls(mesh, arrays, summary, _with_links(draws), measured)


def _with_links(posterior: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws of formats 2 and 3 have flags for a logarithm and for a ξ that is a multiple of μ."""
    found = {k: v for k, v in posterior.items() if not k.endswith(("/logarithm", "/times_mu"))}
    for name in (key.partition("/")[0] for key in posterior if key.endswith("/logarithm")):
        if posterior[f"{name}/logarithm"]:
            found |= {
                f"{name}/link/kind": np.array("log"),
                f"{name}/tangent": np.array(name == "rho0"),
            }
        if posterior[f"{name}/times_mu"]:
            found[f"{name}/times"] = np.array("mu")
    return found


def mesh_contents(mesh: MeshArrays) -> dict[str, np.ndarray]:
    parts = {"points": mesh.points, "cells": mesh.cells, "tags": mesh.tags}
    return {f"mesh/{name}": array for name, array in parts.items() if array is not None}


def mesh_from_contents(contents: dict[str, np.ndarray], notes: tuple[str, ...] = ()) -> MeshArrays:
    return MeshArrays(
        contents["mesh/points"], contents["mesh/cells"], contents.get("mesh/tags"), notes
    )


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    plain = json.loads(json.dumps(record, default=str), parse_constant=lambda _: None)
    path.write_text(json.dumps(plain, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def gather_result(result: Result) -> Gathered | None:
    """The whole result on rank 0; None elsewhere. Collective."""
    space = result.space
    mesh = gather_mesh(space, result.tissues)
    arrays = {name: space.gather(values) for name, values in result.arrays.items()}
    if mesh is None:
        return None
    return Gathered(mesh, arrays, dict(result.summary), result.posterior, result.measured)


def load_result(folder: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a saved result, on any number of ranks. Collective."""
    whole = only_root(comm, lambda: Gathered.read(Path(folder)))
    names, summary, posterior, measured = bulk(comm).bcast(
        whole and (list(whole.arrays), whole.summary, whole.posterior, whole.measured)
    )
    mesh, tissues = distribute(whole.mesh if whole else None, comm, summary.get("symmetry"))
    arrays = {name: space_of(mesh).scatter(whole.arrays[name] if whole else None) for name in names}
    return Result(mesh, tissues, summary, arrays, posterior, measured=measured)

"""Move arrays as under MPI-3, with its limit of 2 GiB on a message brought down to 4 kB."""

import pickle

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from tumor_fem.function_space import space_of
from tumor_fem.io.dolfinx_mesh import box_mesh, gather_mesh
from tumor_fem.parallel import from_root, joined

LIMIT = pkl5._bigmpi.blocksize = 4000


def limited(name):
    def call(comm, item):
        if len(pickle.dumps(item)) > LIMIT:
            print(f"{name} was given too large a pickle", flush=True)
            comm.Abort(1)
        return getattr(MPI.Intracomm, name)(comm, item)

    return call


calls = {name: limited(name) for name in ("bcast", "gather", "allgather", "scatter")}
space = space_of(box_mesh([[0, 1]], [4000]))
comm = space.comm = type("Limited", (MPI.Intracomm,), calls)(space.comm)

whole = space.gather(space.points[:, 0])
assert np.array_equal(space.scatter(whole), space.points[:, 0])
mesh = gather_mesh(space)
if comm.rank == 0:
    assert np.allclose(whole, np.linspace(0, 1, 4001)) and abs(mesh.volume - 1) < 1e-12
assert np.array_equal(np.sort(joined(comm, space.ids[: space.owned])), np.arange(4001))

image = np.arange(120_000.0).reshape(40, 50, 60)
for sent in (image, image.T, image[::2, :, 1:]):
    found = from_root(comm, sent.view)
    assert np.array_equal(found, sent) and found.flags.writeable

"""Turn a result's stored posterior draws into vertex values."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import MeshTags

from tumor_fem.function_space import Space
from tumor_fem.inverse.banks import banks_of
from tumor_fem.inverse.splines import Lattice
from tumor_fem.model.fields import tissue_shares, with_borders


class Draws:
    """Departures from the `estimates` of "mu", "xi", "diffusion", "rho0" and "start". Collective.

    Draws 2k and 2k + 1 are opposite in the latent.
    """

    def __init__(
        self,
        stored: Mapping[str, np.ndarray],
        estimates: Mapping[str, np.ndarray],
        space: Space,
        tissues: MeshTags | None,
    ) -> None:
        self._stored, self._estimates = stored, estimates
        self._parts, self.count = {}, 0
        for name in (key.removesuffix("/draws") for key in stored if key.endswith("/draws")):
            moves = stored[f"{name}/draws"]
            if f"{name}/active" in stored:
                lattice = Lattice.restored(
                    {k.removeprefix(f"{name}/"): item for k, item in stored.items()}
                )
                cut = stored.get(f"{name}/banks", False)
                basis = banks_of(lattice, space).basis if cut else lattice.basis(space.points)
            elif moves.shape[1] == 1:
                basis = np.ones((space.size, 1))
            else:
                basis = np.array(list(tissue_shares(space, tissues, name).values())).T
                if moves.shape[1] > basis.shape[1]:
                    basis = with_borders(space, basis, int(stored.get(f"{name}/reach", 0)))[0]
            self._parts[name], self.count = (basis, moves), len(moves)

    def __getitem__(self, index: int) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for name, (basis, moves) in self._parts.items():
            found[name] = move = basis @ moves[index]
            if name in self._estimates and self._stored.get(f"{name}/logarithm", False):
                estimate = self._estimates[name]
                if self._stored[f"{name}/times_mu"]:
                    move = move + self._parts["mu"][0] @ self._parts["mu"][1][index]
                if name == "start":
                    found[name] = estimate * move
                elif name == "rho0":
                    found[name] = moved(estimate, estimate * move) - estimate
                else:
                    found[name] = estimate * np.expm1(move)
        return found


def moved(density: np.ndarray, change: np.ndarray) -> np.ndarray:
    """density + change to first order, but a fall never takes it through zero."""
    falls = (change < 0) & (density > 0)
    shares = np.divide(change, density, out=np.zeros_like(change), where=falls)
    return np.where(falls, density * np.exp(shares), np.maximum(density + change, density))

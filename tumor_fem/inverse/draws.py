"""Turn a result's stored posterior draws into vertex values."""

from collections.abc import Collection, Mapping
from dataclasses import fields

import numpy as np
from dolfinx.mesh import MeshTags
from scipy import sparse

from tumor_fem.function_space import Space
from tumor_fem.inverse.banks import banks_of
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.splines import Lattice
from tumor_fem.model.fields import tissue_shares, with_borders

Stored = Mapping[str, np.ndarray]


class Draws:
    """Departures from the `estimates` of the parameters, and of "start". Collective.

    Draws 2k and 2k + 1 are opposite in the latent. Those of "start" are linear in it, since a
    forecast carries them by the tangent.
    """

    def __init__(
        self,
        stored: Stored,
        estimates: Stored,
        space: Space,
        tissues: MeshTags | None,
        prefixes: Collection[str] = ("",),
    ) -> None:
        """`prefixes` are those of the species' fields."""
        self._starts, self._origins = ({p + end for p in prefixes} for end in ("start", "rho0"))
        names = [key.removesuffix("/draws") for key in stored if key.endswith("/draws")]
        self._forms = {name: _within(stored, name) for name in names if name in estimates}
        self._bases = {
            name: _basis(name, form, space, tissues) for name, form in self._forms.items()
        }
        self._estimates, self.count = estimates, len(stored[f"{names[0]}/draws"]) if names else 0

    def widest(self) -> float:
        """The largest RMS departure of a coefficient that is fitted by its logarithm."""
        forms = [
            form for name, form in self._forms.items() if name not in self._starts | self._origins
        ]
        logarithms = [form["draws"] for form in forms if _link(form, "link").kind == "log"]
        return max((float(np.sqrt(np.mean(moves**2))) for moves in logarithms), default=0.0)

    def at(
        self, index: int, share: float = 1.0, about: Stored | None = None
    ) -> dict[str, np.ndarray]:
        """One draw, with its departure in the latent cut to a share; `about` other estimates."""
        found, estimates = dict[str, np.ndarray](), {**self._estimates, **(about or {})}
        for name, form in self._forms.items():
            estimate = estimates[name]
            move = self._bases[name] @ (share * form["draws"][index])
            link, before, after = _link(form, "link"), np.ones(1), np.ones(1)
            if "times" in form and (other := str(form["times"])) in found:
                values = estimates[other], estimates[other] + found[other]
                before, after = (_link(form, "factor")(value)[0] for value in values)
            latent = link.inverse(estimate / before)
            value, slope = link(latent)
            if name in self._starts:
                found[name] = slope * move
            elif form.get("tangent"):
                found[name] = moved(estimate, slope * move) - estimate
            else:
                found[name] = after * link(latent + move)[0] - before * value
        return found


def _within(stored: Stored, name: str) -> Stored:
    return {k.removeprefix(f"{name}/"): v for k, v in stored.items() if k.startswith(f"{name}/")}


def _link(form: Stored, name: str) -> Link:
    """What is not stored has its default."""
    stored = _within(form, name)
    return Link(**{f.name: stored[f.name].item() for f in fields(Link) if f.name in stored})


def _basis(
    name: str, form: Stored, space: Space, tissues: MeshTags | None
) -> sparse.csr_array | np.ndarray:
    count = form["draws"].shape[1]
    if "active" in form:
        lattice = Lattice.restored(form)
        return banks_of(lattice, space).basis if form.get("banks") else lattice.basis(space.points)
    if count == 1:
        return np.ones((space.size, 1))
    shares = np.array(list(tissue_shares(space, tissues, name).values())).T
    return (
        with_borders(space, shares, int(form.get("reach", 0)))[0]
        if count > shares.shape[1]
        else shares
    )


def moved(density: np.ndarray, change: np.ndarray) -> np.ndarray:
    """density + change to first order, but a fall never takes it through zero."""
    falls = (change < 0) & (density > 0)
    shares = np.divide(change, density, out=np.zeros_like(change), where=falls)
    return np.where(falls, density * np.exp(shares), np.maximum(density + change, density))

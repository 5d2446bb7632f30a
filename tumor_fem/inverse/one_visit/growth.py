"""A tumour that grows from seeds, with its age as the unit of time. Collective."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.fields.blocks import Block
from tumor_fem.inverse.auto.fields.priors import Prior
from tumor_fem.inverse.auto.representation import Part, logarithm
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.one_visit.foci import Foci, Outlines
from tumor_fem.inverse.one_visit.seeds import Seeds
from tumor_fem.solvers.timegrid import even_times

AGE, STEPS = 1.0, 12
# Before the data speak, a tumour has grown by this many factors of e,
_GROWTH = 7.0
# from seeds of this share of the capacity in height, and of its radius in width.
_SEED_HEIGHT, _SEED_WIDTH = 0.2, 1 / 6
# How far the logarithms of these may stray. Outlines cannot show the capacity, so thresholds
# below 1 are taken as shares of it.
_DOUBT = {"growth": 0.5, "diffusion": 1.0, "height": 1.0, "capacity": 0.3, "shares": 0.03}
# A seed lies within about this share of its focus's radius from that focus's middle.
_OFF_CENTRE = 0.2


class Growth:
    """The unknowns of a tumour with these foci, with priors that are centred on a first guess."""

    def __init__(self, layout: Layout, outlines: Outlines, foci: Foci) -> None:
        self._layout, problem = layout, layout.problem
        self._ones = np.ones(layout.space.size)
        self._shares = all(0 < (o.threshold or 0) < 1 for o in problem.snapshots)
        self._capacity = 1.0 if self._shares else 1.15 * problem.scales["rho0"]
        # The model's diffusivity gives the pattern, and the tumour's size the level.
        problem.sweeper.set_coefficients({"mu": self._ones, "xi": self._ones})
        gamma = problem.sweeper.equation.gamma_at(self._capacity)
        given = problem.given["diffusion"]
        if not (typical := layout.tumour_mean(given if gamma is None else gamma)):
            raise InputError("the diffusion is 0 throughout the tumour, so it cannot have spread")
        self._pattern = given / typical
        self._diffusion = foci.radii.max() ** 2 / (4 * _GROWTH)
        self._seeds = self._seeds_at(foci)
        level, inside = next(iter(outlines.items()))
        for _ in range(2):
            ratio = layout.space.mean(inside) / (layout.space.mean(self._guess() > level) or 1e-9)
            self._diffusion *= np.clip(ratio, 0.2, 5) ** (2 / layout.space.dim)

    def _seeds_at(self, foci: Foci) -> Seeds:
        space, radius = self._layout.space, foci.radii.max()
        width = max(_SEED_WIDTH * radius, self._layout.fronts.spacing)
        # A smaller focus began later, which at time 0 is as if it had been fainter.
        later = _GROWTH / 2 * (1 - (foci.radii / radius) ** 2)
        mean = np.column_stack(
            [np.log(_SEED_HEIGHT * self._capacity) - later, foci.centres / width]
        )
        places = np.outer(_OFF_CENTRE * foci.radii / width, np.ones(space.dim))
        doubts = np.column_stack([_DOUBT["height"] + later, places])
        prior = Prior(mean.ravel(), np.diag(doubts.ravel()))
        shape = sparse.csr_array((space.size, mean.size))
        return Seeds("rho0", shape, prior, 2.0, points=space.points, width=width)

    def _guess(self) -> np.ndarray:
        fields = {
            "mu": _GROWTH * self._ones,
            "xi": _GROWTH / self._capacity * self._ones,
            "diffusion": self._diffusion * self._pattern,
            "rho0": self._seeds.field(self._seeds.prior.mean),
        }
        times = even_times(0.0, [AGE], AGE / STEPS)
        *_, state = self._layout.problem.sweeper.forward(fields, list(times))
        return state

    def parts(self, uniform: bool) -> list[Part]:
        """With `uniform`, a single number stands for each field."""
        doubt = _DOUBT["shares" if self._shares else "capacity"]
        blocks = [
            self._rate("mu", _GROWTH, _DOUBT["growth"], uniform),
            replace(self._number("xi", 1 / self._capacity, doubt), times_mu=True),
            replace(
                self._rate("diffusion", self._diffusion, _DOUBT["diffusion"], uniform),
                pattern=self._pattern,
            ),
            self._seeds,
        ]
        return [(block, block.prior.mean) for block in blocks]

    def _rate(self, name: str, level: float, doubt: float, uniform: bool) -> Block:
        kind = self._layout.problem.unknowns[name].kind
        if kind == "constant" or (uniform and kind == "field"):
            return self._number(name, level, doubt)
        return logarithm(self._layout, name, level * self._ones, 1.0, doubt)[0]

    def _number(self, name: str, level: float, doubt: float) -> Block:
        prior = Prior(np.log([level]), np.array([[doubt]]))
        return Block(name, sparse.csr_array(self._ones[:, None]), prior, 1.0, log_unit=1.0)

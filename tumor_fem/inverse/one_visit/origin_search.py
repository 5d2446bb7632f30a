"""Fit a tumour with as many origins as the scan calls for. Collective.

Uniform rates are quick to fit, and show whether one origin more may be needed. Uneven growth can
mimic one, so the evidence of the full fits decides.
"""

from functools import cached_property

import numpy as np

from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.descent.rounds import run
from tumor_fem.inverse.auto.evidence.gaussian import Gaussian
from tumor_fem.inverse.auto.misfit.overlaps import STRETCHES, blurred
from tumor_fem.inverse.auto.representation import Part
from tumor_fem.inverse.auto.scans.layout import Layout
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.one_visit.foci import Foci, Outlines, guesses, outlines_of
from tumor_fem.inverse.one_visit.growth import AGE, Growth
from tumor_fem.parallel import total

_ROUGH_ROUNDS = 3
# An origin must divide the misfit of uniform rates by this to earn a full fit.
_LEAST_GAIN = 1.7


def fit_origins(layout: Layout, journal: Journal) -> Fit:
    outlines = outlines_of(layout.problem)
    candidates = (_Candidate(layout, outlines, f, journal) for f in guesses(layout.space, outlines))
    kept = next(candidates)
    for more in candidates:
        gain = np.exp(np.mean(_log_misfits(kept.rough) - _log_misfits(more.rough)))
        if gain < _LEAST_GAIN or more.surprise >= kept.surprise:
            break
        kept = more
    return kept.full


class _Candidate:
    """The fits that start from some foci."""

    def __init__(self, layout: Layout, outlines: Outlines, foci: Foci, journal: Journal) -> None:
        self._layout, self._growth, self._journal = layout, Growth(layout, outlines, foci), journal
        count = len(foci.radii)
        self._name = f"{count} origin{'s' * (count > 1)}"
        self.rough = self._fit("uniform rates", self._growth.parts(uniform=True), _ROUGH_ROUNDS)

    def _fit(self, name: str, parts: list[Part], rounds: float = np.inf) -> Fit:
        layout, name = self._layout, f"{self._name}, {name}"
        fit = Fit(name, layout, parts, {}, 0.0, layout.observations, layout.errors)
        return run(fit, self._journal, rounds)

    @cached_property
    def full(self) -> Fit:
        pairs = zip(self._growth.parts(uniform=False), self.rough.parts(), strict=True)
        parts = [(block, latent + 0 * mean) for (block, mean), (_, latent) in pairs]
        return self._fit("uneven growth", parts)

    @cached_property
    def surprise(self) -> float:
        """Minus the log marginal likelihood, but for a constant."""

        def of_priors(posterior: Gaussian) -> float:
            z = posterior.factor.solve(posterior.latent - posterior.priors.mean)
            return float(z @ z) / 2 + posterior.root.half_log_determinant()

        of_data = STRETCHES[self._layout.space.dim] / 2 * _log_misfits(self.full).sum()
        return float(of_data) + self.full.ask(of_priors)


def _log_misfits(fit: Fit) -> np.ndarray:
    """Of each scan's integral of squared errors, less what its white noise adds."""
    found, state = [], fit.seen.states[AGE]
    for scan in fit.layout.observations:
        if scan.threshold:
            found.append(blurred(scan, state)[1])
            continue
        rows = scan.sampler
        squares = total(fit.comm, rows.volumes @ (scan.predict(state) - scan.values) ** 2)
        noise = total(fit.comm, rows.volumes / rows.counts) * fit.layout.noise[scan] ** 2
        found.append(max(squares - noise, noise / 10))
    return np.log(found)

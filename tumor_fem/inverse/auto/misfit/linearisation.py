"""One stage's misfit, set up about one point: its time grid, rows and Hessian. Collective."""

from dataclasses import replace

import numpy as np

from tumor_fem.inverse.auto.evidence.arrowhead import Arrow
from tumor_fem.inverse.auto.misfit.likelihood import Seen
from tumor_fem.inverse.auto.misfit.objective import Objective
from tumor_fem.inverse.auto.misfit.visits import Visits
from tumor_fem.inverse.auto.misfit.weights import Weighting
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.parallel import summed

# It is made again once the solution, the unknowns or the weights have changed by these shares.
_STATE_MOVED, _UNKNOWNS_MOVED, _WEIGHTS_MOVED = 0.1, 0.4, 0.25


class Linearisation:
    """`bare` has the stage's blocks and fixed fields. `freedom` is how many directions it fits."""

    def __init__(
        self,
        bare: Objective,
        weighting: Weighting,
        visits: Visits,
        latent: np.ndarray,
        errors: ScanErrors,
        freedom: float,
    ) -> None:
        self._weighting, self._latent = weighting, latent
        self._warp = errors.warp or 0
        self._tolerance = weighting.time_tolerance(errors)
        times, self.mesh_error = weighting.discretise(bare.fields(latent), self._tolerance)
        every = {o: np.ones(len(o.values)) for o in weighting.observations}
        self.seen = replace(bare, times=times, variances=every).value(latent).seen
        patterns, rest, fronts = visits.rows(self.seen.states, errors)
        self.objective = replace(bare, times=times, patterns=patterns)
        fitted = self.objective.likelihood(latent, self.seen)
        self._rest = weighting.with_straying(fitted, self.mesh_error, rest, fronts, freedom)
        self.objective = self.reweighted(latent, self.seen, errors, freedom)
        self._hessian = self.objective.hessian(latent, self.seen)

    def reweighted(
        self, latent: np.ndarray, seen: Seen, errors: ScanErrors, freedom: float
    ) -> Objective:
        """The misfit with the level of white noise that the residuals call for."""
        weighting, known = self._weighting, (self.mesh_error, self._rest)
        dispersion = weighting.dispersion(self.objective.likelihood(latent, seen), *known, freedom)
        variances = weighting.variances(*known, dispersion, errors.smooth or 0)
        return replace(self.objective, variances=variances, dispersion=dispersion)

    def hessian(self, objective: Objective) -> Arrow:
        """That of a reweighted misfit, on rank 0."""
        factor = self.objective.dispersion / objective.dispersion
        return self._hessian if factor == 1 else self._hessian * factor

    def holds_at(
        self, latent: np.ndarray, objective: Objective, seen: Seen, errors: ScanErrors
    ) -> bool:
        layout, blocks = objective.layout, objective.blocks
        space = layout.space
        step = blocks.link(latent)[0] - blocks.link(self._latent)[0]
        moved = [
            space.norm(seen.states[time] - state) > _STATE_MOVED * space.norm(state)
            for time, state in self.seen.states.items()
        ]
        now = objective.likelihood(latent, seen)
        then = self.objective.likelihood(self._latent, self.seen)
        ratio = self.objective.dispersion / objective.dispersion
        pairs = ((now.loss(o).weights, ratio * then.loss(o).weights) for o in now.variances)
        changes = [(np.abs(new - old).sum(), old.sum()) for new, old in pairs]
        change, whole = summed(space.comm, np.array(changes)).T
        # A front's variances hold the size of its warp, which counts for nothing far below a cell.
        less, more = sorted(np.hypot([self._warp, errors.warp or 0], layout.fronts.spacing / 10))
        return not (
            any(moved)
            or (layout.hidden_tail and more > 2 * less)
            or blocks.metric @ step**2 > _UNKNOWNS_MOVED**2
            or np.any(change > _WEIGHTS_MOVED * whole)
            or self._weighting.time_tolerance(errors) < self._tolerance / 3
        )

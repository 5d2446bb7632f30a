"""One Levenberg-Marquardt step, shortened until its model of the data holds."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto.evidence.gaussian import Quadratic, Search
from tumor_fem.inverse.auto.evidence.hierarchy import Hierarchy
from tumor_fem.inverse.auto.misfit.likelihood import Seen
from tumor_fem.inverse.auto.misfit.objective import Evaluation, Objective
from tumor_fem.parallel import from_root, only_root

MOST_TRIALS = 20
# A step of one standard deviation in all is short, however few directions the data decide.
_FEW = 20


@dataclass(frozen=True)
class Step:
    """Where a step ends.

    Attributes:
        damping: for the next step.
        freedom: how many directions the data decide.
        distance: the step's length in posterior standard deviations, for each such direction.
        refused: whether a longer step was tried first.
    """

    latent: np.ndarray
    damping: float
    freedom: float
    distance: float
    refused: bool = False


def marquardt_step(
    misfit: Objective,
    here: Evaluation,
    priors: Hierarchy,
    theta: np.ndarray,
    model: Quadratic,
    latent: np.ndarray,
    damping: float,
    trials: int = MOST_TRIALS,
) -> tuple[Step, Seen]:
    """A step that lowers the objective, and what the solution shows there. Collective.

    The damped model promises a fall of at least `gain`, so the objective falls if the model errs
    by less. A trial that errs by more, is too long or cannot be solved is tried again shorter.
    """
    comm, failure = misfit.layout.space.comm, "its model of the data does not hold"
    search = only_root(comm, partial(Search, priors, theta, model, latent))
    for count in range(trials):
        proposal = only_root(comm, partial(_Proposal, search, damping))
        end, foreseen, gain, length = comm.bcast(proposal and proposal.figures)
        error = np.inf
        if length <= 1:
            try:
                trial = misfit.value(end)
                error = trial.value - here.value - foreseen
            except SolveError as cause:
                failure = str(cause)
        # Half a unit of log probability is of no consequence, and may be rounding.
        if error < gain + 0.5:
            factor = 0.1 if error < 0.25 * gain else 0.5 if error < 0.6 * gain else 1.5
            freedom = from_root(comm, proposal.freedom if proposal else float)
            distance = float(np.sqrt(2 * gain / (freedom + _FEW)))
            return Step(end, factor * damping, freedom, distance, count > 0), trial.seen
        # As much damping as the model has curvature along the step would halve it.
        damping = max(3 * damping, gain / max(length, 1e-12) * (1 if length <= 1 else 0.03))
    raise SolveError(f"the fit found no step that improves it: {failure}")


class _Proposal:
    """`figures` are the damped optimum, its change in the misfit, its gain and squared length."""

    def __init__(self, search: Search | None, damping: float) -> None:
        assert search is not None
        priors, model, metric = search.priors, search.model, search.priors.blocks.metric
        posterior, z = search.optimum(damping)
        end = posterior.latent_of(z)
        coefficients = priors.link(end)[0]
        shift = coefficients - model.centre
        length = float(metric @ shift[: len(metric)] ** 2)
        gain = 0.5 * max(float(shift @ (model.hessian @ shift)), 0) + damping * length
        self.figures = end, model.at(coefficients)[0], gain, length
        self.freedom = posterior.root.freedom

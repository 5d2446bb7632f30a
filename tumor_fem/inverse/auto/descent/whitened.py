"""Variables x in which the posterior is nearly standard normal, which leaves BFGS little to do."""

from mpi4py import MPI

import numpy as np

from tumor_fem.inverse.auto.evidence.gaussian import Gaussian, Quadratic
from tumor_fem.inverse.auto.evidence.hierarchy import Hierarchy
from tumor_fem.inverse.auto.misfit.objective import Evaluation
from tumor_fem.parallel import from_root


class Whitened:
    """x = 0 is `latent`. Rank 0 does the algebra, so that all ranks decide alike. Collective."""

    def __init__(
        self,
        priors: Hierarchy,
        theta: np.ndarray,
        model: Quadratic,
        latent: np.ndarray,
        comm: MPI.Comm,
        damping: float = 0.0,
    ) -> None:
        def prepare() -> int:
            damped = model.damped(damping * priors.blocks.metric)
            self._posterior = Gaussian(priors, priors.factor(theta, latent), damped, latent)
            self._origin = self._posterior.factor.solve(latent - priors.mean)
            return len(self._origin)

        self._comm, self.size = comm, from_root(comm, prepare)

    def _z(self, x: np.ndarray) -> np.ndarray:
        return self._origin + self._posterior.root.backward(x)

    def latent(self, x: np.ndarray) -> np.ndarray:
        return from_root(self._comm, lambda: self._posterior.latent_of(self._z(x)))

    def objective(self, x: np.ndarray, misfit: Evaluation) -> tuple[float, np.ndarray]:
        """Minus the log posterior and its gradient, from the misfit at this x."""

        def with_priors() -> tuple[float, np.ndarray]:
            posterior, z = self._posterior, self._z(x)
            gain = posterior.priors.link(posterior.latent_of(z))[1]
            slope = posterior.factor.pull(gain * misfit.gradient) + z
            return misfit.value + 0.5 * float(z @ z), posterior.root.forward(slope)

        return from_root(self._comm, with_priors)

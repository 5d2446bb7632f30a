"""The posterior of a finished fit: standard deviations, intervals and draws. Collective."""

from dataclasses import asdict
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from tumor_fem.inverse.auto.evidence import free_keys
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.laplace import Laplace
from tumor_fem.inverse.auto.priors import settings_of
from tumor_fem.inverse.result import Result
from tumor_fem.model.fields import BORDER_REACH
from tumor_fem.parallel import from_root, summed, total

DRAWS = 200
SEED = 0
Z95 = 1.96
_CHUNK = 1000


class Posterior:
    """A Gaussian law for a fit's coefficients.

    Attributes:
        repeats: how many successive observations are worth one, since their residuals persist.
        spread: the coefficients by independent standard normal variables.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.parameters, self.space = fit, fit.parameters, fit.objective.sweeper.space
        self.coefficients, self.repeats = fit.point.coefficients, _repeats(fit)
        self.fields, self.tangents = self.parameters.linearised(self.coefficients)
        self.spread = fit.ask(lambda laplace: _spread(laplace, self.repeats))

    def std(self, *names: str) -> np.ndarray:
        """That of a field, or of the sum of several."""
        first, *others = (self.tangents[name] for name in names)
        return np.sqrt(variances(sum(others, first), self.spread))

    def interval(self, value: float, gradient: np.ndarray, positive: bool = False) -> list[float]:
        """The 95% interval of a function of the coefficients, or of its logarithm if `positive`.

        It is the wider of the posterior's own and the sandwich estimate's.
        """
        std = max(np.linalg.norm(gradient @ factor) for factor in (self.spread, self._sandwich))
        reach = Z95 * std * np.array([-1, 1])
        ends = value * np.exp(np.clip(reach / value, -50, 50)) if positive else value + reach
        return ends.tolist()

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        """That of several functions: in each direction the wider of the two, as for `interval`."""
        own, other = gradients @ self.spread, gradients @ self._sandwich
        root = np.linalg.qr(own.T, mode="r").T
        scaled = linalg.solve_triangular(root, other, lower=True)
        sizes, vectors = np.linalg.eigh(scaled @ scaled.T)
        return (root @ vectors * sizes.clip(1)) @ (root @ vectors).T

    @cached_property
    def _sandwich(self) -> np.ndarray:
        """A factor of Σ B Σ, which holds for residuals of any correlation in space and time.

        Σ is the Laplace covariance, and B the long-run variance of the sum of the T visits' scores.
        B comes from their first 0.4 T^⅔ cosine transforms: the equal-weighted cosine estimator.
        """
        fit, point = self.fit, self.fit.point
        order = np.unique([t.scan.time for t in fit.objective.likelihoods], return_inverse=True)[1]
        visits = int(order.max()) + 1
        count = min(int(np.ceil(0.4 * visits ** (2 / 3))), visits - 1)
        scores = np.zeros((self.parameters.size, count))
        for j in range(count):
            weights = np.sqrt(2 / count) * np.cos(np.pi * (j + 1) * (order + 0.5) / visits)
            slopes = {k: weights[k] * slope for k, slope in fit.here.slopes.items()}
            scores[:, j] = fit.objective.pull_back(point.anchor, point.anchor_times, slopes)[0]

        def solved(laplace: Laplace) -> np.ndarray:
            factor = laplace.covariances.unknowns
            return factor.apply(linalg.cho_solve((laplace.root, False), factor.pull(scores)))

        return fit.ask(solved)

    def mean_over(self, name: str, region: np.ndarray) -> tuple[float, ...]:
        """A field's mean over marked vertices, with the ends of its interval."""
        space, logarithm = self.space, self.parameters.named[name].link.kind == "log"
        weights = space.mass_share * region / (space.mean(region) * space.volume)
        mean = total(space.comm, weights @ self.fields[name])
        gradient = summed(space.comm, weights @ self.tangents[name])
        return mean, *self.interval(mean, gradient, logarithm)

    def constants(self, name: str) -> dict[str, list[float]]:
        """Each of a parameter's constants, followed by the ends of its interval."""
        parameter, parts, found = self.parameters.named[name], self.parameters.parts, {}
        for k, label in enumerate(parameter.labels):
            gradient, own = np.zeros(self.parameters.size), parts[name].start + k
            gradient[own], factor = 1.0, np.ones(())
            if parameter.times:
                # Such a parameter is fitted by its logarithm, to which the factor's adds.
                other = self.parameters.named[parameter.times[0]]
                theirs = parts[parameter.times[0]].start + k
                value, inner = other.link(self.coefficients[theirs])
                factor, outer = parameter.times[1](value)
                gradient[theirs] = outer * inner / factor
            latent = self.coefficients[own]
            latents = np.array([latent, *self.interval(latent, gradient)])
            found[label] = (factor * parameter.link(latents)[0]).tolist()
        return found

    @cached_property
    def draws(self) -> np.ndarray:
        """Departures of the coefficients, in opposite pairs."""

        def draw() -> np.ndarray:
            # The symmetric root of the correlation is the one that no pivot order or unit changes.
            stds = np.linalg.norm(self.spread, axis=1, keepdims=True)
            unit = self.spread / np.maximum(stds, 1e-150)
            sizes, vectors = np.linalg.eigh(unit.T @ unit)
            kept = sizes > 1e-12 * sizes[-1]
            normal = np.random.default_rng(SEED).standard_normal((DRAWS // 2, len(unit)))
            half = (normal @ unit @ vectors[:, kept] / np.sqrt(sizes[kept])) @ vectors[:, kept].T
            return np.stack([half, -half], axis=1).reshape(DRAWS, -1) @ self.spread.T

        return from_root(self.fit.comm, draw)

    def stored(self, name: str, under: str) -> dict[str, np.ndarray]:
        """A parameter's draws in the form that `inverse.draws` reads."""
        parameter = self.parameters.named[name]
        form = {"draws": self.draws[:, self.parameters.parts[name]], "banks": bool(parameter.banks)}
        form |= parameter.lattice.stored() if parameter.lattice else {"reach": BORDER_REACH}
        form |= {f"link/{key}": item for key, item in asdict(parameter.link).items()}
        if parameter.times:
            form["times"] = parameter.times[0]
            form |= {f"factor/{key}": item for key, item in asdict(parameter.times[1]).items()}
        return {f"{under}/{key}": np.asarray(item) for key, item in form.items()}


def _repeats(fit: Fit) -> float:
    """(1 + a) / (1 − a), for the correlation a of successive smoothed residuals, as in AR(1)."""
    space, terms = fit.objective.sweeper.space, fit.objective.likelihoods
    last, sums = dict[tuple, np.ndarray](), np.zeros(3)
    for term, state in zip(terms, fit.here.states, strict=True):
        if term.scan.burden:
            continue
        values, jacobian = term.linearised(state)
        additive = (term.weights * values) @ jacobian
        residual = space.smooth(space.spread(space.collect(additive) / space.mass), 2)
        if (series := (term.scan.window, term.scan.shows, term.scan.threshold)) in last:
            products = space.mass * (residual * last[series])[: space.owned] / space.volume
            sums += total(space.comm, products), 0, total(space.comm, products**2)
        sums[1], last[series] = sums[1] + space.mean(residual**2), residual
    # Less what chance would give: about twice its standard error, as neighbours are smoothed.
    correlation = max(sums[0] - 3 * np.sqrt(sums[2]), 0) / (sums[1] or 1)
    return float(min((1 + correlation) / (1 - correlation), len(terms)))


def _spread(laplace: Laplace, repeats: float) -> np.ndarray:
    """A factor of the coefficients' covariance, with the uncertainty of θ to first order."""
    columns = [linalg.lapack.dtrtri(laplace.root_with(laplace.information / repeats))[0]]
    if keys := free_keys(laplace):
        _, information, moves = laplace.slopes(keys)
        sizes, vectors = np.linalg.eigh(information)
        columns.append(moves @ vectors / np.sqrt(sizes))
    return laplace.covariances.unknowns.apply(np.hstack(columns))


def variances(basis: sparse.csr_array, spread: np.ndarray) -> np.ndarray:
    """The diagonal of basis @ spread @ spreadᵀ @ basisᵀ."""
    used = np.unique(basis.indices)
    return at_vertices(basis[:, used], spread[used] @ spread[used].T)


def at_vertices(basis: sparse.csr_array, covariance: np.ndarray) -> np.ndarray:
    """The diagonal of basis @ covariance @ basisᵀ."""
    found = np.zeros(basis.shape[0])
    for begin in range(0, len(found), _CHUNK):
        # Vertices that are numbered together lie together, under few of the splines.
        rows = basis[begin : begin + _CHUNK]
        used = np.unique(rows.indices)
        rows = rows[:, used]
        found[begin : begin + _CHUNK] = rows.multiply(rows @ covariance[used][:, used]).sum(axis=1)
    return found.clip(0)


def add_uncertainty(result: Result, main: Posterior, sources: dict[str, Posterior]) -> None:
    """Add standard deviations, constants with intervals, priors and draws to a result.

    `sources` has the posterior of each unknown; `main` is the one that holds the result's start.
    """
    summary = result.summary
    summary |= {"intervals": {}, "priors": {}, "repeats": main.repeats}
    for name in (name for name in summary["unknowns"] if name != "diffusion"):
        result.arrays[f"{name}_std"] = np.zeros(main.space.size)
    for name, posterior in sources.items():
        result.arrays[f"{name}_std"] = posterior.std(name)
        for label, (value, *ends) in posterior.constants(name).items():
            summary["constants"][label], summary["intervals"][label] = value, ends
        parameter = posterior.parameters.named[name]
        if theta := settings_of(name, parameter.prior, posterior.fit.point.theta):
            if parameter.link.kind == "log" and "std" in theta:
                theta["relative"] = theta["std"]
            summary["priors"][name] = {
                "kind": parameter.prior.kind,
                **theta,
                "splines": parameter.basis.shape[1],
            }
        result.posterior |= posterior.stored(name, name)
    starts = main.fit.objective.sweeper.states.starts
    if "rho0_std" not in result.arrays:
        fitted = [name for name in starts if name in sources]
        std = sources[fitted[0]].std(*fitted) if fitted else np.zeros(main.space.size)
        result.arrays["rho0_std"] = std
    for name in (name for name in starts if name in main.parameters.named):
        result.posterior |= main.stored(name, name.removesuffix("rho0") + "start")

"""What the data cannot tell, for any law: maps of it, and warnings. All is collective."""

from dataclasses import asdict, replace

import numpy as np

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.fit import Fit
from tumor_fem.inverse.auto.laplace import Laplace
from tumor_fem.inverse.auto.priors import settings_of
from tumor_fem.inverse.auto.representation import VARIATION
from tumor_fem.inverse.auto.scans.noise import typical_size
from tumor_fem.inverse.auto.uncertainty.front_speed import contour_error
from tumor_fem.inverse.auto.uncertainty.odd_visits import odd_visit
from tumor_fem.inverse.auto.uncertainty.posterior import Posterior, at_vertices, variances
from tumor_fem.inverse.result import Result
from tumor_fem.inverse.verdict import EXCESS
from tumor_fem.model.equation import CROWDING
from tumor_fem.parallel import from_root, summed

# A value is poorly determined if two standard deviations exceed this share of its typical size.
_POOR = 0.6
#: Data are taken to show a feature if it makes them this much more probable, as a logarithm.
DECISIVE = 3.0
# A residual below this share of the signal is the mesh's own error, however small the noise.
_NEGLIGIBLE = 0.003

_ERROR_NOTES = {
    "hidden_below": "The scans are zero outside an outline, which is read as a density below "
    "{hidden_below:.2g}, not as none.",
    "smooth": "The scans have smooth errors of about {smooth:.2g} in density, in patches about "
    "{smooth_length:.2g} across.",
    "shift": "Visits disagree in position by about {shift:.2g} on each axis, in the mesh's unit "
    "of length.",
    "warp": "The tumour's edge lies about {warp:.2g} from where the model puts it, in the mesh's "
    "unit of length, over patches about {warp_length:.2g} long.",
    "restart": "The model errs from one visit to the next, so the fit and any forecast move "
    "{restart:.0%} of the way to each scan.",
}


def scan_errors(defaults: Defaults, fit: Fit) -> dict[str, float | None]:
    """The size of each error, as given or found; 0 if it has under one degree of freedom."""
    given, theta = defaults.problem.model.errors, fit.point.theta
    found = {"smooth": 0.0, "warp": 0.0, "shift": 0.0, "restart": given.restart or 0.0}
    freedom = fit.ask(lambda laplace: laplace.freedom())
    for name, prior in fit.objective.errors.items():
        if freedom[name] >= 1 or getattr(given, name):
            sizes = settings_of(name, prior, theta).values()
            found |= dict(zip((name, f"{name}_length"), sizes, strict=False))
    # Densities see a warp only through |∇ρ| · warp, whose size the evidence can inflate to absorb
    # the mesh's error. As a distance, it is at most twice that between the contours, of which the
    # fit may have hidden half.
    if found["warp"] and given.warp is None and not defaults.outlines:
        found["warp"] = min(found["warp"], 2 * contour_error(defaults, fit) or np.inf)
    return asdict(replace(given, **found, hidden_below=defaults.zeros.limit))


def add_diagnostics(
    result: Result, defaults: Defaults, fit: Fit, main: Posterior, posteriors: dict[str, Posterior]
) -> None:
    """Add the maps, notes and warnings. `posteriors` has the posterior of each unknown."""
    summary, errors = result.summary, result.summary["errors"]
    summary["odd_visit"] = odd_visit(defaults, main)
    summary["warnings"] += _residual_warnings(defaults, fit, errors["smooth"])
    summary["warnings"] += _burden_warnings(summary["burdens"]) + _bound_warnings(defaults, main)
    summary["noise_inflation"] = fit.point.theta.get("noise", 1.0)
    summary["notes"] += [
        text.format(**errors) for name, text in _ERROR_NOTES.items() if errors[name]
    ]
    if not defaults.has_density:
        summary["notes"].append(
            "Outlines show no density, so rho0 follows a front of the assumed thickness and "
            "capacity. Its standard deviation, and its map rho0_informed, take that shape as given."
        )
    uniform = fit.ask(lambda laplace: _uniform(laplace, defaults.problem.sought))
    summary["uniform"] = {
        name: posteriors[name].mean_over(name, defaults.tumour) for name in uniform
    }
    for name, (mean, *_) in summary["uniform"].items():
        summary["notes"].append(
            f"The data show no variation in {name}: over the tumour it is {mean:.3g}. Any pattern "
            "in its field is no more than a guess."
        )

    shares = summary["identifiability"] = {}
    for name, posterior in posteriors.items():
        if posterior.parameters.named[name].lattice:
            informed = result.arrays[f"{name}_informed"] = _informed(defaults, posterior, name)
            shares[f"{name}_informed"] = defaults.tumour_mean(informed > 0.5)


def _uniform(laplace: Laplace, names: list[str]) -> list[str]:
    """The fields among these whose variation the evidence does not call for."""
    given, found = laplace.covariances, list[str]()
    for parameter in (given.objective.parameters.named[name] for name in names):
        name, prior = parameter.name, parameter.prior
        if not parameter.lattice or (parameter.times and parameter.times[0] not in found):
            continue
        flat = {
            f"{name}.{k}": v for k, v in prior.flat(**settings_of(name, prior, given.theta)).items()
        }
        if laplace.under(flat).log_marginal > laplace.log_marginal - DECISIVE:
            found.append(name)
    return found


def _informed(defaults: Defaults, posterior: Posterior, name: str) -> np.ndarray:
    """The share of a field's prior variance that the data remove, at each local vertex."""
    parameter, point = posterior.parameters.named[name], posterior.fit.point
    if name in defaults.problem.model.starts:
        # The latent of a faint tail is never known, but that the tail is faint is.
        return np.clip(1 - (posterior.std(name) / (VARIATION * defaults.problem.peak)) ** 2, 0, 1)
    prior = parameter.prior
    thetas = (
        settings_of(name, prior, point.theta),
        {k: hyper.start for k, hyper in prior.hypers.items()},
    )
    covariances = from_root(defaults.space.comm, lambda: [prior.variation(**t)[0] for t in thetas])
    # If the data show a field to be flat, its chosen prior is narrow because of them.
    before = np.maximum(*(at_vertices(parameter.basis, covariance) for covariance in covariances))
    left = variances(parameter.basis, posterior.spread[posterior.parameters.parts[name]])
    # A smooth prior carries the data far, but they say nothing of tissue that no cell has reached.
    return np.clip(1 - left / before, 0, 1) * defaults.tumour


def is_poor(value: float, interval: list[float]) -> bool:
    return bool(np.ptp(interval) > 2 * _POOR * abs(value))


def undetermined(result: Result, defaults: Defaults) -> list[str]:
    """One warning for all that the data leave open. It adds their names to the summary."""
    summary, problem, found = result.summary, defaults.problem, dict[str, str]()
    for name in problem.sought:
        if problem.unknowns[name].kind == "field":
            size = np.sqrt(defaults.tumour_mean(result.arrays[name] ** 2))
            share = defaults.tumour_mean(2 * result.arrays[f"{name}_std"] > _POOR * size)
            found |= {name: f" over {share:.0%} of the tumour"} if share > 0.5 else {}
            continue
        for label in problem.pieces(name):
            if is_poor(summary["constants"][label], summary["intervals"][label]):
                found[label] = ""
    summary["poorly_determined"] = list(found)
    listed = "; ".join(f"{name} is poorly determined{where}" for name, where in found.items())
    sentences = [f"{listed}: the uncertainty exceeds {_POOR:.0%} of the value."] * bool(found)
    if defaults.has_density and any(name.partition("[")[0] == CROWDING for name in found):
        sentences.append("The density may never come near saturation.")
    shares = {
        name: summary["identifiability"].get(f"{name}_informed", 1) for name in problem.unknowns
    }
    if guessed := [n for n, share in shares.items() if share < 0.5 and n not in summary["uniform"]]:
        parts = " and ".join(f"{name} over {1 - shares[name]:.0%}" for name in guessed)
        sentences.append(f"The prior, not the data, decides {parts} of the tumour.")
    remedy = "Do not interpret these. Give what you know in the case file, or add visits."
    return [" ".join([*sentences, remedy])] * bool(sentences)


def _bound_warnings(defaults: Defaults, posterior: Posterior) -> list[str]:
    """Of the named constants that the data push past a bound."""
    values, found = posterior.parameters.constants(posterior.coefficients), []
    for parameter, part in posterior.parameters:
        if parameter.name in defaults.problem.model.named:
            latents, link = posterior.coefficients[part], parameter.link
            pairs = zip(parameter.labels, latents, strict=False)
            found += [label for label, latent in pairs if not link.low < latent < link.high]
    return [
        f"The estimate of {label}, {values[label]:.4g}, lies on its bound, so its interval does "
        "not hold and the other estimates may be biased. Widen the bounds, if they are not certain."
        for label in found
    ]


def _burden_warnings(burdens: list[dict]) -> list[str]:
    """If they miss the fit by more than their noise."""
    scores = [(b["fitted"] - b["measured"]) / b["noise"] for b in burdens]
    if not scores or (ratio := np.sqrt(np.mean(np.square(scores)))) <= _allowed(len(scores)):
        return []
    return [
        f"The burdens miss the fit by {ratio:.1f} times their noise, as given or assumed, so they "
        "were given less weight. Check that they are in the scans' unit of density times the "
        "mesh's of volume."
    ]


def _allowed(rows: float) -> float:
    """The most residual, over the noise, that passes. Few rows pin down neither of the two."""
    return float(EXCESS * (1 + 2 / np.sqrt(rows)))


def _residual_warnings(defaults: Defaults, fit: Fit, smooth: float) -> list[str]:
    """Of the sources whose residuals in the tumour exceed their noise, if any do.

    Shifts do not count, nor what healthy tissue shows too. Where an outline hides that tissue, the
    smooth error that the fit found stands in for it.
    """
    objective, sums = fit.objective, dict[tuple, np.ndarray]()
    shift = np.zeros(objective.grams.shape[1])
    shift[objective.error_parts.get("shift", slice(0))] = 1
    for k, (term, state) in enumerate(zip(objective.likelihoods, fit.here.states, strict=True)):
        if (scan := term.scan).threshold or scan.burden:
            continue
        residuals, within = term.linearised(state)[0], term.sampler @ defaults.tumour > 0.4
        if k in objective.scans:
            residuals = residuals - term.errors(shift * fit.here.errors[objective.scans.index(k)])
        squares = term.weights * (defaults.white(scan) * residuals) ** 2
        local = [within.sum(), squares @ within, np.sum(~within), residuals**2 @ ~within]
        rows, inside, others, healthy = summed(fit.comm, np.array(local))
        zeros = defaults.zeros_in.get(scan.shows, defaults.zeros)
        noise = defaults.noise[scan] ** 2 + (zeros.drop / 2) ** 2
        noise = max(noise, healthy / max(others, rows + 1))
        noise += (_NEGLIGIBLE * typical_size(scan)) ** 2 + smooth**2 * (zeros.limit > 0)
        source = scan.name, scan.shows
        sums[source] = sums.get(source, 0) + np.array([rows, inside, rows * noise])
    ratios = [(np.sqrt(got / due), _allowed(rows)) for rows, got, due in sums.values() if rows]
    excessive = [ratio for ratio, allowed in ratios if ratio > allowed]
    return [
        f"The residual is up to {ratio:.1f} times the noise, in {len(excessive)} of {len(ratios)} "
        "sources, so the model does not explain all that they show. The intervals allow for that "
        "as errors of the scans and the model. If the residuals' maps show a pattern, check the "
        "registration, the times, the boundary, the diffusivity and the reaction's sign convention."
        for ratio in sorted(excessive)[-1:]
    ]

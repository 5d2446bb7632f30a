"""A paragraph of methods for a paper, from a run's own settings and versions."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tumor_fem.errors import listed
from tumor_fem.inverse.result import kind_of
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.model.formula_parser import names_in
from tumor_fem.report.trust import is_trusted
from tumor_fem.report.units import Units
from tumor_fem.report.wording import boundary_text, number, power_text, species_of, stated_kinds

METHODS = "methods.txt"

Summary = Mapping[str, Any]

_REFERENCES = {
    "chen": "B. Chen and K. Ren. Recovering the initial condition and physical coefficients in a "
    "nonlinear PDE model of cell invasion.",
    "dolfinx": "I. A. Baratta, J. P. Dean, J. S. Dokken, M. Habera, J. S. Hale, C. N. Richardson, "
    "M. E. Rognes, M. W. Scroggs, N. Sime and G. N. Wells. DOLFINx: The next generation FEniCS "
    "problem solving environment. Preprint, 2023. doi:10.5281/zenodo.10447666",
    "ufl": "M. S. Alnæs, A. Logg, K. B. Ølgaard, M. E. Rognes and G. N. Wells. Unified Form "
    "Language: A domain-specific language for weak formulations of partial differential equations. "
    "ACM Transactions on Mathematical Software 40(2), article 9, 2014. doi:10.1145/2566630",
    "petsc": "S. Balay et al. PETSc/TAO Users Manual. Technical report ANL-21/39, Argonne National "
    "Laboratory.",
}
_NAMES = {"mu": "μ", "xi": "ξ", "rho0": "the initial density", "diffusion": "γ"}
_KINDS = {"field": "a field", "constant": "a constant", "per-tissue": "one value for each tissue"}
_PRIORS = {"smooth": "squared-exponential", "h1": "H¹", "tv": "total variation"}
_CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_LAPLACE = "a Laplace approximation of the posterior with the Gauss-Newton Hessian"
_OPTIMISATION = (
    "Hyperparameters that were not given were chosen by maximising the Laplace approximation of "
    "the evidence. The negative log posterior was minimised by preconditioned BFGS with discrete "
    f"adjoint gradients. Uncertainty is from {_LAPLACE}."
)
_SANDWICH = (
    "Intervals on constants were widened to a sandwich estimate where that was larger, to allow "
    "for correlated residuals."
)


class Methods(NamedTuple):
    paragraph: str
    references: list[str]


def save_methods(folder: Path, summary: Summary, mesh: MeshArrays) -> Methods:
    methods = methods_of(summary, mesh)
    numbered = (f"[{count}] {text}" for count, text in enumerate(methods.references, 1))
    text = "\n".join([methods.paragraph, "", *numbered, ""])
    (folder / METHODS).write_text(text, encoding="utf-8", errors="replace")
    return methods


def methods_of(summary: Summary, mesh: MeshArrays) -> Methods:
    """The references are numbered in the order in which the paragraph cites them."""
    kind = "backtest" if "fits" in summary else kind_of(summary)
    units, fit = Units.of(summary, mesh.points.shape[1]), summary.get("fit", summary)
    provenance = summary.get("provenance") or {}
    sentences = [
        *_equation(fit, provenance.get("settings")),
        *([f"The problem was taken to have {units.symmetry} symmetry."] if units.symmetry else []),
        *_discretisation(fit, mesh, kind),
        *(_one_visit(summary) if kind == "infiltration" else _inversion(fit, units)),
        *(_forecast(summary, units) if kind == "forecast" else ()),
        *(_backtest(summary) if kind == "backtest" else ()),
        *(() if is_trusted(summary) else [_rejected(summary)]),
        _software(provenance.get("versions") or {}),
    ]
    text, citation = " ".join(sentences), re.compile(rf"\[({'|'.join(_REFERENCES)})\]")
    cited = list(dict.fromkeys(citation.findall(text)))
    text = citation.sub(lambda found: f"[{cited.index(found[1]) + 1}]", text)
    return Methods(text, [_REFERENCES[key] for key in cited])


def _equation(fit: Summary, settings: Summary | None) -> Iterator[str]:
    """Only a case's settings tell of the boundary, a tensor and treatments."""
    model = (settings or {}).get("model", {})
    reaction = fit.get("reaction") or model.get("reaction", "growth" if settings else None)
    sign = {"growth": "+", "decay": "−", None: "±"}[reaction]
    exponent, laws = fit.get("exponent") or model.get("exponent"), {**model, **fit.get("laws", {})}
    flux = "γ" + (f"ρ^{power_text(exponent)} " if exponent else "") + "A" * ("tensor" in model)
    doses = [name for name in ("radiotherapy", "chemotherapy") if name in (settings or {})]
    growth = f"{sign} ρ(μ − ξρ)"
    terms = ["growth rate μ" if sign == "+" else "reaction rate μ", "saturation ξ"]
    if "growth" in laws:
        growth, terms = "+ f", [f"growth f = {laws['growth']}"]
    # A case's file is no law, though its path may read as a formula.
    law = fit["laws"].get("diffusion") if "laws" in fit else model.get("diffusion")
    varies = isinstance(law, str) and set(names_in(law)) & {"rho", "t", *fit.get("parameters", ())}
    terms.append(f"diffusivity γ = {law}" if varies else "diffusivity γ")
    if species := fit.get("species"):
        growth, terms = "+ f", [_of_species(name, laws) for name in species]
    terms += ["further terms in its weak form"] * ("extra_terms" in laws)
    terms += ["a diffusion tensor A"] * ("tensor" in model)
    terms += [f"the kill rate k of {listed(doses)}"] if doses else []
    if settings:
        edge = model.get("boundary", "no-flux")
        fixed = (
            f"ρ = {boundary_text(model)} {'of' if isinstance(edge, dict) else 'on'} the boundary"
        )
        terms.append("no flux through the boundary" if edge == "no-flux" else fixed)
    subject = "The density ρ of each species" if species else "The tumour's cell density ρ"
    yield (
        f"{subject} was modelled by the reaction-diffusion equation "
        f"∂ρ/∂t = ∇·({flux}∇ρ) {growth}{' − kρ' * bool(doses)}, with {listed(terms)}."
    )
    if "surgery" in (settings or {}):
        yield "Each operation emptied its cavity and closed it to cells."


def _of_species(name: str, laws: Summary) -> str:
    diffusion = laws.get(f"diffusion of {name}", "a given map")
    return f"(f = {laws[f'growth of {name}']}; γ = {diffusion}) for {name}"


def _discretisation(fit: Summary, mesh: MeshArrays, kind: str) -> Iterator[str]:
    steps = f" ({_counted(fit['time_steps'], 'step')} in the fit)" if fit.get("time_steps") else ""
    yield (
        "It was discretised by linear finite elements with a lumped mass matrix on "
        f"{len(mesh.cells):,} {_CELLS[mesh.points.shape[1]]} ({len(mesh.points):,} vertices"
        f"{' in the first fit' * (kind == 'backtest')}), and in time by a second-order, L-stable, "
        f"two-stage SDIRK scheme{steps}."
    )


def _inversion(fit: Summary, units: Units) -> Iterator[str]:
    if "unknowns" not in fit:
        # A backtest, or a forecast that has no record of its fit. Only `auto` gives it draws.
        yield "The model was fitted to the scans by a method based on that of Chen and Ren [chen]."
        yield from [_OPTIMISATION] if "fits" in fit or fit.get("samples") else []
        return
    kinds, records = stated_kinds(fit), fit.get("observations") or []
    first = min((record["time"] for record in records), default=None)
    sought = [f"{_name(n)} as {_KINDS[kind]}" for n, kind in kinds.items() if kind != "known"]
    known = [_name(name) for name, kind in kinds.items() if kind == "known"]
    if fit["method"] == "paper":
        records = [record for record in records if not record.get("window")]
    last = max((record["time"] for record in records), default=None)
    span = f"from {units.moment(first)} to" if first != last else "at"
    yield (
        f"We estimated {listed(sought)} from {_data(records)}, taken {span} "
        f"{units.moment(last)}{f', with {listed(known)} held fixed' * bool(known)}."
    )
    if fit["method"] == "paper":
        yield (
            "We used the two-stage algorithm of Chen and Ren [chen] as published: the coefficients "
            "are fitted from the first snapshot on, and then any unknown initial density with them "
            "held. Each stage minimises the L² misfit of the snapshots, with an H¹ penalty on "
            "fields, by BFGS with adjoint gradients. This method gives no uncertainty."
        )
        return
    yield (
        "The method extends the two-stage algorithm of Chen and Ren [chen], and gives the maximum "
        "a posteriori estimate."
    )
    yield from _likelihood(records, fit.get("errors") or {}, bool(fit.get("edge_error")))
    if burdens := fit.get("burdens"):
        yield f"It also holds {_counted(len(burdens), 'measurement')} of the total burden ∫ρ dx."
    yield from _priors(fit.get("priors") or {}, units)
    if cohort := fit.get("cohort"):
        yield (
            f"The joint prior of {listed(map(_name, cohort['levels']))}, and that of the pace, "
            f"came from a hierarchical model of {cohort['subjects']} earlier tumours."
        )
    yield _OPTIMISATION
    # Older results have neither.
    yield from [_SANDWICH] if "pace" in fit else []


def _data(records: Iterable[Summary]) -> str:
    kinds = [
        "window frame"
        if r.get("window")
        else "segmentation"
        if r.get("threshold")
        else "density scan"
        for r in records
    ]
    levels = sorted({r.get("threshold") or 0 for r in records} - {0})
    outlined = f" (outlined at a density of {listed(f'{level:g}' for level in levels)})"
    return listed(
        _counted(kinds.count(kind), kind) + outlined * (kind == "segmentation")
        for kind in dict.fromkeys(kinds)
    )


def _likelihood(records: list[Summary], errors: Summary, outlined: bool) -> Iterator[str]:
    """Scans of density are `outlined` too if they fall to zero in a step."""
    thresholds = [record.get("threshold") for record in records]
    residuals = ["the differences between measured and modelled densities"] * (not all(thresholds))
    if outlined or any(thresholds):
        residuals.append("the distances between measured and modelled outlines")
    parts = {
        "smooth": "spatially correlated noise",
        "shift": "a rigid shift",
        "warp": "a smooth displacement of the front along its normal",
    }
    found = ["white noise", *(words for key, words in parts.items() if errors.get(key))]
    yield (
        f"The likelihood is Gaussian in {listed(residuals)}, with {listed(found)} at each visit."
    )
    if limit := errors.get("hidden_below"):
        yield f"Zeros were taken as censored below a density of {limit:.3g}."
    if share := errors.get("restart"):
        yield f"The solution was nudged {share:.0%} of the way towards each scan."


def _priors(priors: Summary, units: Units) -> Iterator[str]:
    described = []
    for name, prior in priors.items():
        words = _PRIORS.get(prior["kind"], prior["kind"])
        if prior.get("length"):
            words += f" with a length of {number(prior['length'], '.3g')} {units.length}"
        described.append(f"for {_name(name)}, {words}")
    if described:
        yield f"Fields were expanded in B-splines under Gaussian priors ({'; '.join(described)})."
    else:
        yield "The priors were Gaussian in the parameters or their logarithms."


def _one_visit(summary: Summary) -> Iterator[str]:
    records = summary["observations"]
    yield (
        f"The model was fitted to one visit with {_data(records)}, as in the second stage of Chen "
        "and Ren [chen] but with the tumour's age T unknown, so that only μT and γT are estimated. "
        f"The initial density was a Gaussian at each origin, and the evidence supported "
        f"{_counted(len(summary['origins']), 'origin')}."
    )
    yield (
        "The maximum a posteriori estimate under a Gaussian likelihood and Gaussian priors was "
        "found by preconditioned BFGS with discrete adjoint gradients. The modelled density was "
        f"then corrected by {summary['model_error']:.0%} of its misfit to the scan, the share that "
        f"exceeds the scan's own error. Uncertainty is from {_LAPLACE}, widened by that "
        "model error."
    )


def _forecast(summary: Summary, units: Units) -> Iterator[str]:
    start, end = map(units.moment, (summary["last_scan_time"], max(summary["times"])))
    yield (
        f"The model was solved on from the last scan used, at {start}, to {end}, and tumour was "
        f"taken to be where the density exceeds {summary['threshold']:.3g}."
    )
    yield from _bands(summary)
    if held := summary.get("holdout"):
        yield f"The scan at {units.moment(held['time'])} was held out, to score the forecast."


def _backtest(summary: Summary) -> Iterator[str]:
    visits, forecasts = len(summary["measured_volume"]["times"]), len(summary["forecasts"])
    yield (
        f"Of {visits} visits, each from the third on was forecast from earlier ones alone, up to "
        f"{_counted(summary['ahead'], 'visit')} ahead. This gave {_counted(forecasts, 'forecast')},"
        f" scored by Dice overlap with the scan above a density of {summary['threshold']:.3g}, "
        "beside no change and a uniform margin that widens the last outline at its past rate."
    )
    yield from _bands(summary)


def _bands(summary: Summary) -> Iterator[str]:
    if count := summary.get("samples"):
        yield (
            f"The 90% bands come from {count} draws, which include the posterior of the "
            f"parameters, the error of the modelled edge, and {pace_text(summary)}."
        )


def pace_text(summary: Summary) -> str:
    """What a forecast's band assumes of the pace."""
    if (given := summary.get("pace_given")) == 0:
        return "no change of the tumour's pace, as the case says"
    size = f"{given:.0%}, as the case says" if given else "an amount that is itself uncertain"
    return f"changes of the tumour's pace from one gap between visits to the next, by {size}"


def _rejected(summary: Summary) -> str:
    headline = summary["verdict"]["headline"]
    return f"No uncertainty is reported, since the fit failed its checks. {headline}"


def _software(versions: Summary) -> str:
    names = {"tumor_fem": "tumor_fem", "dolfinx": "DOLFINx", "ufl": "UFL", "petsc": "PETSc/TAO"}
    own, *libraries = (
        " ".join(filter(None, [name, versions.get(key), f"[{key}]" * (key in _REFERENCES)]))
        for key, name in names.items()
    )
    return f"Computations used {own} with {listed(libraries)}."


def _name(key: str) -> str:
    species = species_of(key)
    return f"{_NAMES['rho0']} of {species}" if species else _NAMES.get(key, key)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"

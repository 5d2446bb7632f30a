"""What one visit's fit takes from a model and its unknowns, and what it must leave out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tumor_fem.errors import InputError, listed
from tumor_fem.function_space import space_of
from tumor_fem.inverse.one_visit.ageless import ageless
from tumor_fem.inverse.one_visit.growth import AGE, STEPS
from tumor_fem.inverse.problem import Problem
from tumor_fem.inverse.unknowns import NO_BOUNDS, Unknown, complete
from tumor_fem.inverse.unused_settings import Unused, given_keys
from tumor_fem.model.equation import CROWDING, DIFFUSION, RATE, Model
from tumor_fem.model.treatment import Surgery
from tumor_fem.model.views import SUM
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import largest
from tumor_fem.solvers.options import Solver

Unknowns = Mapping[str, str | Unknown] | None


def one_visit_problem(
    model: Model, observations: Sequence[Observation], unknowns: Unknowns, solver: Solver | None
) -> Problem:
    """The checked problem, with the visit at the tumour's age. Collective."""
    if any(seen.burden for seen in observations):
        raise InputError("infiltration takes no burdens; `tumor-fem reconstruct` fits them")
    times = sorted({seen.time for seen in observations})
    if len(times) != 1 or any(seen.window for seen in observations):
        found = ", ".join(f"{time:g}" for time in times[:8]) or "none"
        raise InputError(
            f"infiltration takes the snapshots of one visit, and the times given are: {found}. "
            "For several visits, use `tumor-fem reconstruct`"
        )
    if model.species or space_of(model.mesh).symmetry or {o.shows for o in observations} != {SUM}:
        raise InputError("infiltration fits one density, so it takes no species, shows or symmetry")
    if model.reaction != "growth" or model.extra_terms:
        raise InputError('infiltration needs reaction = "growth", and no extra terms')
    if model.holds_time("growth") or model.holds_time(DIFFUSION):
        raise InputError("one visit has no scale of time, so infiltration needs laws without t")
    if any(isinstance(item, Surgery) and item.time < times[0] for item in model.treatments):
        raise InputError("infiltration needs a visit from before the surgery")
    given = complete(unknowns, model)
    # Under a law of the user's, μ is the factor that `ageless` puts on it.
    sought = {CROWDING: Unknown("constant")} if model.growth is None else {RATE: Unknown(value=1)}
    for name in (name for name in model.built_in if name != CROWDING):
        kind = "constant" if given[name].kind == "known" else given[name].kind
        sought[name] = replace(given[name], kind=kind, value=None, bounds=NO_BOUNDS, mean=None)
    peak = max(largest(model.mesh.comm, seen.values) for seen in observations)
    # One scan cannot tell a shift from the origin's place. The front's displacement along its
    # normal is left to the evidence, since it holds the model's error as well as the scan's.
    errors = replace(model.errors, shift=0.0, warp=None, restart=0.0)
    problem = Problem(
        ageless(replace(model, errors=errors, cohort=None), given, model.capacity or peak),
        [replace(seen, time=AGE, source=seen.name) for seen in observations],
        sought,
        replace(solver or Solver(), time_step=AGE / STEPS),
        one_visit=True,
    )
    problem.left_out = _left_out(model, observations, given, solver or Solver())
    return problem


def _left_out(
    model: Model, observations: Sequence[Observation], given: Mapping[str, Unknown], solver: Solver
) -> Unused:
    """The settings that a fit of several visits uses, and this one does not."""
    unused: Unused = {}
    if model.cohort:
        unused["[prior] cohort"] = "infiltration has no rates; `tumor-fem reconstruct` uses it"
    for name in (name for name in model.built_in if name != CROWDING):
        keys = given_keys(name, given[name])
        scales = [keys[key] for key in ("value", "bounds", "mean") if key in keys]
        unused |= dict.fromkeys(
            scales, f"one visit has no scale of time for a level given for {name}"
        )
    for name, why, honoured in (
        (CROWDING, f"one visit takes {CROWDING} as {RATE} over one capacity", "constant"),
        ("rho0", "one visit takes rho0 as a Gaussian at each origin", "field"),
    ):
        if name not in given or name in model.named:
            continue
        unused |= dict.fromkeys(given_keys(name, given[name]).values(), why)
        if given[name].kind not in ("field", "known", honoured):
            unused[f"[unknowns] {name}"] = why
    if model.front_thickness:
        unused["[model] front_thickness"] = "with one visit, the fitted model gives it"
    if model.errors.shift:
        unused["[errors] shift"] = "one visit cannot tell a shift from the origin's place"
    if model.errors.warp is not None and not all(seen.threshold for seen in observations):
        unused["[errors] warp"] = "with one visit it is the error of an outline, not of densities"
    if model.errors.pace:
        unused["[errors] pace"] = "one visit gives no forecast"
    if solver.time_step is not None:
        unused["[solver] time_step"] = f"one visit's tumour is grown in {STEPS} steps"
    return unused


def caveats(
    model: Model, observations: Sequence[Observation], unknowns: Unknowns
) -> tuple[list[str], list[str]]:
    """Notes and warnings that hold before any fit. Collective."""
    notes = [
        "One scan fixes lengths and ratios, but no rate: a tumour that grew twice as fast for half "
        "as long looks the same. So neither its age nor its speed is given."
    ]
    warnings, thresholds = [], [seen.threshold for seen in observations]
    if all(thresholds):
        notes.append(
            "The density rests on the thresholds given for the outlines, which no scan checks. "
            "The uncertainty takes them as exact."
        )
    drawn = [largest(model.mesh.comm, seen.values) > 0 for seen in observations]
    if all(thresholds) and sum(drawn) == 1:
        warnings.append(
            "One outline does not show how thick the front is, so the prior decides how fast the "
            "density falls beyond it. Give a second outline, such as the core's."
        )
    if any(t < observations[0].time for item in model.treatments for t in item.given_at()):
        warnings.append(
            "The tumour is taken to have grown untreated, since one scan cannot place the "
            "treatment before it in the tumour's life. Use a visit from before it, if there is one."
        )
    given = complete(unknowns, model)
    if held := [n for n in replace(model, treatments=()).named if given[n].kind != "known"]:
        warnings.append(
            f"One visit gives only the shape of a law, so {listed(held)} stayed as guessed. The "
            "uncertainty takes them as exact."
        )
    if model.growth is None and (given[RATE].kind, given[RATE].prior) != ("field", "smooth"):
        warnings.append(
            f"{RATE} is not a field with the smooth prior, so the origin's expected error does not "
            "allow for growth that was faster on one side, and may be far too small. Leave "
            f"{RATE} at its default to allow for that."
        )
    return notes, warnings

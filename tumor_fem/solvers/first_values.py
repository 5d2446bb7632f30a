"""Refuse a model that cannot be evaluated at its first values, and name the term. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tumor_fem.errors import InputError, blamed_on, listed
from tumor_fem.model.equation import CROWDING, DIFFUSION, RATE
from tumor_fem.parallel import extremes, largest
from tumor_fem.solvers.sweeps import Fields, Sweeper


def check_first_values(sweeper: Sweeper, fields: Fields, times: Sequence[float]) -> None:
    """Set the coefficients that are given, and try each term on the start that the fields hold.

    That is at the first of the `times`, and at the others too if a law depends on the time.
    """
    model, zero = sweeper.equation.model, np.zeros(sweeper.space.size)
    sweeper.set_coefficients({RATE: zero, CROWDING: zero, **fields})
    owners: list[tuple[Any, Sequence[str]]] = [(item, item.RATES) for item in model.doses]
    for owner, keys in [*owners, (model, ["exponent"])]:
        for key in keys:
            # A named rate has the limits of the number that it stands for.
            if isinstance(name := getattr(owner, key), str):
                values = sweeper.equation.coefficients[name].x.array
                with blamed_on(f"the parameter {name!r}"):
                    replace(owner, **{key: extremes(sweeper.space.comm, values)[0]})
    for time in times if sweeper.equation.timed else times[:1]:
        if fault := _fault(sweeper, sweeper.states.start(fields), time):
            names = dict(zip(model.names, model.starts, strict=True)) | {n: n for n in model.named}
            shown = {name: fields[key] for name, key in names.items()}
            spans = (f"{name} = {_span(sweeper, values)}" for name, values in shown.items())
            when = "at the start" if time == times[0] else "later on"
            raise InputError(f"{fault} {when}, with {listed([f't = {time:g}', *spans])}")


def _fault(sweeper: Sweeper, state: np.ndarray, time: float) -> str | None:
    equation, comm = sweeper.equation, sweeper.space.comm
    sweeper.implicit.move_to(state, time, 0.0)
    for name, gamma in equation.gammas.items():
        values = equation.values_of(gamma)
        if values is not None and largest(comm, ~(np.isfinite(values) & (values >= 0))):
            kind = equation.model.kind(DIFFUSION, name)
            return f"the {kind} is negative or undefined on part of the mesh"
    for (title, *_), part in zip(equation.terms, sweeper.operator.parts, strict=True):
        if largest(comm, ~np.isfinite(part.residual())):
            law = equation.model.written().get(title.removeprefix("the "))
            return f"{title} {law!r} is undefined" if law else f"{title} is undefined"
    return None


def _span(sweeper: Sweeper, values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in extremes(sweeper.space.comm, values)))

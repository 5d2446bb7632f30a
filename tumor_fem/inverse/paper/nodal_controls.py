"""The paper's unknowns: every vertex value of a field, under an H¹ penalty."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tumor_fem.inverse.paper.first_guess import natural_scales
from tumor_fem.inverse.problem import Problem
from tumor_fem.parallel import summed, total
from tumor_fem.solvers.sweeps import Fields

H1_WEIGHT = 1e-7


class NodalControls:
    """Maps the optimiser's vector to fields, so that its dot product is the fields' L² product.

    Each rank holds its vertices' values; rank 0 also holds the constants. Methods are collective.
    """

    def __init__(self, problem: Problem, names: Sequence[str]) -> None:
        self._problem, self._space = problem, problem.space
        space = problem.space
        self._pieces = {n: problem.pieces(n) for n in names if problem.unknowns[n].kind != "field"}
        self._parts: dict[str, slice] = {}
        scales: list[np.ndarray] = []
        for name in names:
            shares = space.mass / space.volume
            if name in self._pieces:
                shares = np.array([space.mean(piece) for piece in self._pieces[name].values()])
                shares = shares if space.comm.rank == 0 else shares[:0]
            begin = sum(map(len, scales))
            self._parts[name] = slice(begin, begin + len(shares))
            scales.append(natural_scales(problem)[name] / np.sqrt(shares))
        self._scale = np.concatenate(scales)

    def vector(self, fields: Fields) -> np.ndarray:
        """The vector nearest to the fields, within the bounds."""
        values = self._project({n: fields[n][: self._space.owned] for n in self._parts}, True)
        return np.clip(values / self._scale, *self.bounds())

    def fields(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values, fields = x * self._scale, {}
        for name, part in self._parts.items():
            if name in self._pieces:
                numbers = self._space.comm.bcast(values[part])
                fields[name] = numbers @ np.array(list(self._pieces[name].values()))
            else:
                fields[name] = self._space.spread(values[part])
        return fields

    def constants(self, x: np.ndarray) -> dict[str, float]:
        """The constants' values by name. Call on rank 0."""
        return {
            label: float(value)
            for name, pieces in self._pieces.items()
            for label, value in zip(pieces, (x * self._scale)[self._parts[name]], strict=True)
        }

    def pull_back(self, gradient: Fields) -> np.ndarray:
        """The gradient in the vector, from that in the fields' owned values."""
        return self._project(gradient, False) * self._scale

    def _project(self, owned: Fields, as_mean: bool) -> np.ndarray:
        space, values = self._space, np.empty(len(self._scale))
        for name, part in self._parts.items():
            if name not in self._pieces:
                values[part] = owned[name]
                continue
            rows = np.array(list(self._pieces[name].values()))[:, : space.owned]
            if as_mean:
                rows = rows * space.mass / summed(space.comm, rows @ space.mass)[:, None]
            values[part] = summed(space.comm, rows @ owned[name])[: part.stop - part.start]
        return values

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        limits = np.empty((2, len(self._scale)))
        for name, part in self._parts.items():
            limits[:, part] = np.array(self._problem.unknowns[name].bounds)[:, None]
        return limits[0] / self._scale, limits[1] / self._scale

    def add_penalty(self, fields: Fields, gradient: dict[str, np.ndarray]) -> float:
        """The H¹ penalty on the fields. Its derivative is added to `gradient`."""
        value = 0.0
        for name in (name for name in self._parts if name not in self._pieces):
            weight = self._problem.unknowns[name].weight or H1_WEIGHT
            additive = weight * (self._problem.sweeper.pattern.stiffness @ fields[name])
            value += 0.5 * total(self._space.comm, additive @ fields[name])
            gradient[name] = gradient[name] + self._space.collect(additive)
        return value

    def gather(self, x: np.ndarray) -> Any:
        """The vector on rank 0, in an order that no partition changes."""
        parts = [
            x[part] if name in self._pieces else self._space.gather(x[part])
            for name, part in self._parts.items()
        ]
        return np.concatenate(parts) if self._space.comm.rank == 0 else None

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        """The inverse of `gather`."""
        x, begin = np.empty(len(self._scale)), 0
        for name, part in self._parts.items():
            count = len(self._pieces.get(name, ())) or self._space.vertex_count
            values, begin = whole[begin : begin + count], begin + count
            values = values if name in self._pieces else self._space.scatter(values)
            x[part] = values[: part.stop - part.start]
        return x

"""What a reconstruction, an infiltration or a forecast returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from tumor_fem.errors import InputError, listed
from tumor_fem.function_space import Space, space_of
from tumor_fem.inverse.draws import Draws
from tumor_fem.inverse.verdict import verdict_of
from tumor_fem.model.equation import COEFFICIENTS, CROWDING, RATE, Model, OpenExponent
from tumor_fem.model.species import prefixes, with_sum
from tumor_fem.parallel import largest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a forecast keeps of its fit's summary, for its paragraph of methods.
_OF_THE_FIT = (
    *("method", "reaction", "exponent", "unknowns", "observations", "errors", "priors"),
    *("start_time", "time_steps", "pace", "edge_error", "laws", "parameters", "burdens"),
    *("species", "cohort"),
)
#: This ends the name of a coefficient as a forecast uses it, if a cohort has a say in that.
AHEAD = "_ahead"


def kind_of(summary: Mapping[str, Any]) -> str:
    """Which of the four kinds of result has this summary."""
    marks = {"origins": "infiltration", "stages": "reconstruction", "volume": "forecast"}
    return next((kind for key, kind in marks.items() if key in summary), "simulation")


def stored_verdict(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A fit that was stored without one is judged now. Empty if there is no fit to judge."""
    return summary.get("verdict") or (verdict_of(summary) if "stages" in summary else {})


def prefixes_of(summary: Mapping[str, Any]) -> dict[str, str]:
    """What the names of the sum's fields begin with, and those of each of several species."""
    return with_sum(summary.get("species") or ())


def _squeezed(formula: str | None) -> str:
    return "".join((formula or "").split())


class Views(NamedTuple):
    """How a result is shown. The layer that draws lies above this one, so `api` supplies them."""

    html: Callable[["Result"], str]
    figure: Callable[["Result", Sequence[str]], "Figure | None"]


@dataclass(repr=False)
class Result:
    """A finished reconstruction, infiltration, forecast or simulation.

    Attributes:
        summary: what summary.json holds: stages, constants, rms_residual, warnings and more.
        arrays: local vertex values by name. `result[name]` gives one as a DOLFINx function,
            and `result.mu`, `result.xi` and `result.rho0` are short for the main three.
        space: the mesh as it lay when the result was made.
        measured: for each snapshot j, as "volumes_j", the volume above each of many levels;
            as "volumes_of_NAME_k", the same for a species or a sum that visit k's scans add up to.
    """

    mesh: Mesh
    tissues: MeshTags | None
    summary: dict[str, Any]
    arrays: dict[str, np.ndarray]
    posterior: dict[str, np.ndarray] = field(default_factory=dict)
    space: Space = field(default=cast(Space, None), kw_only=True)
    measured: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    views: ClassVar[Views]

    def __post_init__(self) -> None:
        self.space = self.space or space_of(self.mesh)

    def __getitem__(self, name: str) -> fem.Function:
        return self.space.function(self.arrays[name], name)

    def __repr__(self) -> str:
        size = f"{self.space.dim}D, {self.space.vertex_count:,} vertices"
        if count := len(self.summary.get("warnings") or ()):
            size += f", {count} warning{'s' * (count > 1)}"
        headline = stored_verdict(self.summary).get("headline", "")
        return f"<Result: {kind_of(self.summary)}, {size}{'. ' * bool(headline)}{headline}>"

    def _repr_html_(self) -> str:
        return self.views.html(self)

    def plot(self, *fields: str) -> "Figure | None":
        """A matplotlib figure of the main findings, or of the named fields.

        Collective. Rank 0 gets the figure, and the others None.
        """
        return self.views.figure(self, fields)

    def inherited(self) -> dict[str, Any]:
        """The keys that a forecast's summary takes over from this fit's."""
        summary = self.summary
        keys = "unit", "assumed_unit", "time_unit", "time_origin", "species", "symmetry"
        units = {key: summary[key] for key in keys if summary.get(key)}
        return units | {"fit": {key: summary[key] for key in _OF_THE_FIT if key in summary}}

    def samples(self, count: int) -> Iterator[dict[str, fem.Function]]:
        """Draws of the coefficients and rho0 from the posterior; at most 200. Collective."""
        space = self.space
        draws = Draws(
            self.posterior, self.arrays, space, self.tissues, prefixes_of(self.summary).values()
        )
        if count > draws.count:
            raise InputError(f"this result holds {draws.count} posterior draws, not {count}")
        names = self.summary.get("unknowns") or (*COEFFICIENTS, "rho0")
        for moves in (draws.at(index) for index in range(count)):
            yield {n: space.function(self.arrays[n] + moves.get(n, 0), n) for n in names}

    def arrays_on(self, target: Space, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Fields on another copy of the mesh, which may be shared differently. Collective."""
        source = self.space
        if source is target:
            return {name: self.arrays[name] for name in names}
        same = (source.vertex_count, source.dim) == (target.vertex_count, target.dim)
        if same:
            gap = largest(
                target.comm, np.abs(source.carry(source.points.T, target).T - target.points)
            )
            same = gap <= 1e-9 * np.max(target.high - target.low)
        if not same and source.mesh is target.mesh:
            raise InputError(
                "the mesh has been moved since the result was made; move it back, or fit again"
            )
        if not same:
            raise InputError("the result was made on another mesh than this case's")
        return dict(zip(names, source.carry([self.arrays[n] for n in names], target), strict=True))

    def fitted(self, model: Model) -> Model:
        """The model with the law of diffusion that the fit used, if the model left it open."""
        if not isinstance(model.exponent, OpenExponent):
            return model
        return replace(model, exponent=self.summary.get("exponent", 0.0))

    def fields_on(self, model: Model) -> dict[str, np.ndarray]:
        """The coefficients, and as the model's `starts` the state at the start time. Collective."""
        if "origins" in self.summary:
            raise InputError("one visit gives no rates; this needs a reconstruction of two or more")
        if "start" not in self.arrays:
            raise InputError(f"this is a {kind_of(self.summary)}, and a reconstruction is needed")
        if self.summary["reaction"] != model.reaction:
            raise InputError(f'the result was made with reaction = "{self.summary["reaction"]}"')
        if set(species := self.summary.get("species") or ()) != set(model.species):
            raise InputError(
                f"the result was made with {listed(species or ['no species'])}, and this model "
                f"has {listed(model.species or ['none'])}; reconstruct again"
            )
        if (symmetry := self.summary.get("symmetry")) != space_of(model.mesh).symmetry:
            raise InputError(
                f"the result was made with {symmetry or 'no'} symmetry, unlike this model"
            )
        for kind in (model.kind("growth", name) for name in model.names):
            used, law = self.summary.get("laws", {}).get(kind), model.laws[kind]
            if isinstance(law, str | None) and _squeezed(used) != _squeezed(law):
                law = f'{kind} = "{used}"' if used else "the built-in law of growth"
                raise InputError(f"the result was made with {law}")
        if absent := [name for name in model.coefficients if name not in self.arrays]:
            raise InputError(
                f"the result was made without the parameter {absent[0]!r}; put a number in its "
                "place, or reconstruct again"
            )
        fields = self.arrays_on(space_of(model.mesh), model.coefficients)
        return fields | self.as_start(model, "start")

    def fields_ahead(self, model: Model) -> dict[str, np.ndarray]:
        """The coefficients that differ after the last scan. Collective."""
        names = [name for name in model.coefficients if name + AHEAD in self.arrays]
        found = (
            self.arrays_on(space_of(model.mesh), [name + AHEAD for name in names]) if names else {}
        )
        return dict(zip(names, found.values(), strict=True))

    def as_start(self, model: Model, name: str) -> dict[str, np.ndarray]:
        """Each species' field of this name, as one of the model's `starts`. Collective."""
        names = [prefix + name for prefix in prefixes(model.names).values()]
        found = self.arrays_on(space_of(model.mesh), names).values()
        return dict(zip(model.starts, found, strict=True))

    @property
    def mu(self) -> fem.Function:
        return self[RATE]

    @property
    def xi(self) -> fem.Function:
        return self[CROWDING]

    @property
    def rho0(self) -> fem.Function:
        return self["rho0"]

    @property
    def constants(self) -> dict[str, float]:
        return dict(self.summary["constants"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

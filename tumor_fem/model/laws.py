"""A user's own laws, as formulas or as callables that return UFL, and the parameters they name."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeGuard

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.classes import Division, IntValue, Ln, Power, Sqrt
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from tumor_fem.errors import InputError
from tumor_fem.function_space import Space
from tumor_fem.model.fields import formula_in_space
from tumor_fem.model.formula_parser import names_in, spelt_out

type Law = str | Callable[..., Any]

#: For each kind of law, the arguments with which its callable begins, whatever it calls them.
#: The law of a species is of a kind such as "growth of p", and takes all its arguments by name.
LEADING = {"growth": ("rho",), "diffusion": ("rho", "x"), "extra_terms": ("rho", "v", "x", "t")}
#: The names in a law that are not parameters.
VARIABLES = ("rho", "x", "y", "z", "t")

# Results, hyperparameters and the settings of a simulation have these names.
_TAKEN = re.compile(
    "diffusion|density|confounding|front_speed|smooth|warp|shift|times|seed|refine|shows"
    r"|model|solver|window_(box|times)|(\w+_)?(noise|rho0)|start|last|\w+_(std|informed|ahead)"
    r"|cohort(_group)?|(data|fit|solution|least|most|density|probability)_\d+"
)
#: A growth law is continued linearly from this share of the highest density down to 0, where
#: ρ log ρ has no finite slope. In packed tissue that share is about one cell in a cubic millimetre.
FAINT = 1e-6
#: No law sees a lower density, so that ρ log ρ and ρ^κ are defined after an undershoot.
LEAST_DENSITY = 1e-100


def check_name(name: str, of: str = "parameter", prefixes: Iterable[str] = ()) -> None:
    """`prefixes` are those with which a result names the fields of each species."""
    taken = any(_TAKEN.fullmatch(name.removeprefix(prefix)) for prefix in ("", *prefixes))
    if not name.isidentifier() or name in VARIABLES or taken:
        raise InputError(f"a {of} cannot be called {name!r}; choose another name")


def by_names[T](given: Mapping[str, T], names: Sequence[str]) -> dict[str, T]:
    """The same, with a key such as λ spelt as the formula that holds it is read."""
    return {key if key in names else spelt_out(key): value for key, value in given.items()}


def is_law(setting: object) -> TypeGuard[Law]:
    """False for a number, a function or a table."""
    return isinstance(setting, str) or (callable(setting) and not isinstance(setting, fem.Function))


def parameters_of(law: object, kind: str) -> list[str]:
    """Those of a formula, or a callable's further arguments that have no default."""
    return [name for name in names_of(law, kind) if name not in VARIABLES]


def names_of(law: object, kind: str) -> list[str]:
    """The same, with any of the `VARIABLES` among them."""
    if not is_law(law):
        return []
    return names_in(law) if isinstance(law, str) else _further(law, kind)


def _further(law: Callable[..., Any], kind: str) -> list[str]:
    given = list(inspect.signature(law).parameters.values())[len(LEADING.get(kind, ())) :]
    named = (p for p in given if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return [p.name for p in named if p.default is p.empty]


def expression_of(law: Law, kind: str, space: Space, symbols: Mapping[str, Any]) -> Expr:
    """A law of growth or diffusion in UFL. `symbols` has "rho", "t" and the parameters."""
    if isinstance(law, str):
        return formula_in_space(law, space, **symbols)
    found = _called(law, kind, space, symbols)
    if not isinstance(found, Expr | Real):
        raise InputError(f"{kind} must return a UFL expression, not {type(found).__name__}")
    if (found := ufl.as_ufl(found)).ufl_shape != ():
        raise InputError(f"{kind} must return a scalar. {_usage(kind)}")
    return found


def _called(
    law: Callable[..., Any], kind: str, space: Space, symbols: Mapping[str, Any], v: Any = None
) -> Any:
    values = {"x": ufl.SpatialCoordinate(space.mesh), **symbols}
    if axes := [name for name in _further(law, kind) if name in ("y", "z")]:
        raise InputError(f"{kind} takes no argument {axes[0]}; the position is the vector x")
    try:
        further = {name: values[name] for name in _further(law, kind)}
        leading = (v if name == "v" else values[name] for name in LEADING.get(kind, ()))
        return law(*leading, **further)
    except Exception as error:
        raise InputError(
            f"{kind} raised {type(error).__name__}: {str(error).rstrip('.')}. {_usage(kind)} "
            "All are UFL objects, so use ufl.ln, ufl.conditional and the like"
        ) from error


def _usage(kind: str) -> str:
    if kind not in LEADING:
        return "It takes species and parameters by their names."
    return f"It takes {', '.join(LEADING[kind])} first, and then its parameters."


def as_text(law: Law, kind: str, space: Space, species: Sequence[str]) -> str:
    """Without UFL's numbers for constants, indices and meshes, which differ from run to run."""
    if isinstance(law, str):
        return law
    time = fem.Constant(space.mesh, 0.0)
    symbols: dict[str, Any] = {"t": time}
    names = ("rho", *species, *parameters_of(law, kind))
    symbols |= {name: space.function(name=name) for name in names}
    if kind == "extra_terms":
        forms = extra_forms(law, space, symbols, species)
        text = "; ".join(str(form) for form in forms.values())
    else:
        text = str(expression_of(law, kind, space, symbols))
    return re.sub(r"(?<=\b[ci])_\{?\d+\}?| #\d+", "", re.sub(rf"\b{time}\b", "t", text))


def down_to_zero(rate: Callable[[Expr], Expr], rho: fem.Function, faint: fem.Constant) -> Expr:
    """A growth rate for any density: constant below 0, and if need be linear up to `faint`."""
    if not _may_be_singular(plain := rate(ufl.max_value(rho, LEAST_DENSITY)), rho):
        return plain
    none = rate(fem.Constant(rho.function_space.mesh, LEAST_DENSITY))
    below = none + (rate(faint) - none) / faint * ufl.max_value(rho, 0)
    return ufl.conditional(rho > faint, rate(rho), below)


def _may_be_singular(rate: Expr, rho: fem.Function) -> bool:
    """Whether the density is in a logarithm, a root, a divisor or a power that is not whole."""

    def inner(node: Expr) -> Sequence[Expr]:
        if isinstance(node, Division):
            return node.ufl_operands[1:]
        whole = isinstance(node, Power) and isinstance(power := node.ufl_operands[1], IntValue)
        risky = isinstance(node, Ln | Sqrt | Power) and not (whole and int(power) > 0)
        return node.ufl_operands if risky else ()

    parts = (part for node in unique_pre_traversal(rate) for part in inner(node))
    return any(function is rho for part in parts for function in extract_coefficients(part))


def extra_forms(
    law: Callable[..., Any], space: Space, symbols: Mapping[str, Any], species: Sequence[str]
) -> dict[str, ufl.Form]:
    """By species, the part of `extra_terms` in its equation, if the solvers can take the form.

    With several species, the law's rho and v are vectors.
    """
    test, densities = ufl.TestFunction(space.functions), [symbols[name] for name in species]
    v, rho, rows = test, densities[0], {species[0]: test}
    if len(species) > 1:
        v = ufl.TestFunction(fem.functionspace(space.mesh, ("Lagrange", 1, (len(species),))))
        rho = ufl.as_vector(densities)
        rows = {row: ufl.as_vector([test if n == row else 0 for n in species]) for row in species}
    form = _called(law, "extra_terms", space, {**symbols, "rho": rho}, v)
    if fault := _fault(form, space, [v]):
        raise InputError(f"extra_terms {fault}")
    if space.symmetry:
        girth = space.function(space.weights)
        form = ufl.Form([i.reconstruct(integrand=girth * i.integrand()) for i in form.integrals()])
    if v is test:
        return {species[0]: form}
    parts = {row: expand_derivatives(ufl.replace(form, {v: own})) for row, own in rows.items()}
    return {row: part for row, part in parts.items() if part.arguments()}


def _fault(form: object, space: Space, arguments: Sequence[ufl.Argument]) -> str | None:
    if not isinstance(form, ufl.Form):
        return f"must return a form, such as f * v * ufl.dx, and returned {type(form).__name__}"
    try:
        if any(domain is not space.mesh.ufl_domain() for domain in form.ufl_domains()):
            return "holds an integral or a function on another mesh than the model's"
        if list(form.arguments()) != list(arguments):
            return "must hold the v that it is given, and no other test or trial function"
        check_form_arity(expand_derivatives(form), arguments)
    except (ArityMismatch, ValueError):
        return "must be linear in v, with one v in every term"
    kinds = {integral.integral_type() for integral in form.integrals()}
    if not kinds <= {"cell", "exterior_facet"}:
        return "may integrate over cells (dx) and the boundary (ds), but not over inner facets (dS)"
    if "exterior_facet" in kinds and space.dim == 1 and space.comm.size > 1:
        return "cannot hold ds in 1D on several ranks, whose shared vertices would count as ends"
    return None

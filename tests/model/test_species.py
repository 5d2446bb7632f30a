"""Several species as one form: its solutions, its derivatives, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import RIM_AND_CORE, unit_mesh

import tumor_fem as tf
from tumor_fem.function_space import space_of
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.misfit import Misfit
from tumor_fem.model.views import Views
from tumor_fem.predict.simulation import model_fields
from tumor_fem.solvers.operator import Assembled
from tumor_fem.solvers.sweeps import Sweeper


def exact(x, t):
    wave = ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
    return 1 + ufl.exp(-t) * wave / 2, 0.5 + ufl.sin(t) * wave**2 / 3, 0.4 + t**2 * wave / 4


def manufactured(cells):
    """Three species: one diffuses as the others let it, one linearly, and one not at all."""

    def gammas(a, b, c):
        return 0.1 * (a + b * c), 0.2, 0

    def growths(a, b, c):
        return a * (1 - a - b), a * b - c, a - b * c

    def growth_of(k):
        def growth(a, b, c, x, t):
            own = exact(x, time := ufl.variable(t))
            spread = ufl.div(gammas(*own)[k] * ufl.grad(own[k])) if k < 2 else 0
            return growths(a, b, c)[k] + ufl.diff(own[k], time) - spread - growths(*own)[k]

        return growth

    diffusions = lambda a, b, c: gammas(a, b, c)[0], 0.2, 0
    species = {n: tf.Species(diffusions[k], growth_of(k)) for k, n in enumerate("abc")}
    model = tf.Model(unit_mesh(2, cells), species=species)
    starts = {"a": "1 + cos(pi * x) * cos(pi * y) / 2", "b": 0.5, "c": 0.4}
    found = tf.simulate(model, times=[1], solver=tf.Solver(time_step=1 / cells), **starts)
    wave = "cos(pi * x) * cos(pi * y)"
    ends = f"1 + exp(-1) * {wave} / 2", f"0.5 + sin(1) * ({wave})^2 / 3", f"0.4 + {wave} / 4"
    return [tf.relative_error(found.of(n)[0], end) for n, end in zip("abc", ends, strict=True)]


def test_a_coupled_system_converges_to_a_manufactured_solution_at_second_order():
    coarse, fine = np.array([manufactured(cells) for cells in (12, 24)])
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25) and fine.max() < 3e-3


def test_a_lone_species_is_the_model_without_species():
    mesh, law = unit_mesh(1, 30), "r * {0} * log(1.1 / {0})"
    plain = tf.Model(mesh, growth=law.format("rho"), diffusion="0.01 * (1 + rho)")
    expected = tf.simulate(plain, rho0="x / 2", r=1, times=[1]).arrays[0]
    for name in ("c", "rho"):
        model = tf.Model(mesh, species={name: tf.Species("0.01 * (1 + rho)", law.format(name))})
        found = tf.simulate(model, r=1, times=[1], **{name: "x / 2"})
        assert np.array_equal(found.arrays[0], expected)


def chemotaxis(rho, v, x, t, c):
    return -c * rho[0] * ufl.inner(ufl.grad(rho[1]), ufl.grad(v[0])) * ufl.dx


SYSTEMS = {
    "rim and core": {"species": RIM_AND_CORE},
    "no diffusion": {"species": RIM_AND_CORE | {"p": replace(RIM_AND_CORE["p"], diffusion=0)}},
    "crowded": {
        "species": {
            "p": tf.Species("D * p / rho", "r * p * log(1.5 / rho)", boundary="0.2 + t"),
            "n": tf.Species("0.1 * (1 + p * t)", "k * p^2 / (0.1 + p)"),
        },
        "treatments": [tf.Radiotherapy([0.1], 1, "a", kills="p"), tf.Surgery(0.15, "x")],
    },
    "chemotaxis": {"species": RIM_AND_CORE, "extra_terms": chemotaxis},
}


def misfit_of(model, **settings):
    sweeper = Sweeper(model, tf.Solver(tolerance=1e-14, **settings))
    values = dict.fromkeys(model.coefficients, "0.1 + x / 10") | {"r": "1 + x"}
    fields = model_fields(model, **values, p_rho0="0.5 - x^2 / 3", n_rho0="0.1 + x / 5")
    data = sweeper.space.function(0.3)
    formulas = {0: "p", 0.1: "p + 2 * n", 0.25: "p * n / (0.2 + n)"}
    seen = [tf.Observation.from_function(t, data, shows=s) for t, s in formulas.items()]
    times = np.array([0, 0.05, 0.1, 0.1001, 0.15, 0.25])
    return Misfit(sweeper, [(o, o.sampler.volumes) for o in seen], times), fields


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_derivative_passes_taylors_test_and_equals_plain_assembly(system):
    model = tf.Model(unit_mesh(2, 5), **SYSTEMS[system])
    misfit, fields = misfit_of(model)
    wave = 1 + 0.5 * np.cos(4 * misfit.sweeper.space.points.sum(axis=1))
    checks = check_directions(misfit, fields, {name: wave * v for name, v in fields.items()})
    assert [name for name, check in checks.items() if not check.passed] == []
    slow = sum(isinstance(part, Assembled) for part in misfit.sweeper.operator.parts)
    assert slow == (system == "chemotaxis")
    if system == "crowded":
        plain = misfit_of(model, tuned=False)[0].gradient(fields, list(fields))[1]
        for name, values in misfit.gradient(fields, list(fields))[1].items():
            assert values == pytest.approx(plain[name], abs=1e-10 * np.abs(values).max())


@pytest.mark.parametrize("kills, left", [("p", (0.5, 1)), (["n"], (1, 0.5)), (None, (0.5, 0.5))])
def test_a_treatment_kills_the_species_that_it_names_and_surgery_takes_all(kills, left):
    dose = tf.Radiotherapy([0.5], 1, np.log(2), 1e12, kills=kills)
    still = {name: tf.Species(0, 0, start=1) for name in "pn"}
    model = tf.Model(unit_mesh(1, 4), species=still, treatments=[dose, tf.Surgery(0.7, "x")])
    found = tf.simulate(model, times=[1])
    for name, share in zip("pn", left, strict=True):
        values = tf.values_at(found.of(name), [0, 1])[0]
        assert values == pytest.approx([share, 0], abs=1e-3)


@pytest.mark.parametrize(
    "settings, said",
    [
        ({"growth": "rho"}, "has no growth of its own"),
        ({"diffusion": 0.1}, "has no diffusion of its own"),
        ({"errors": tf.ScanErrors(restart=0.5)}, "restart nudges one density"),
        ({"treatments": [tf.Radiotherapy([1], 1, 1, kills="P")]}, "did you mean 'p'"),
        ({"treatments": [tf.Radiotherapy([1], 1, "n")]}, "both a species and"),
        ({"species": RIM_AND_CORE | {"rho": tf.Species(0, 0)}}, "species cannot be called 'rho'"),
        ({"species": {"exp": tf.Species(0, 0)}}, "formulas read otherwise"),
        ({"species": RIM_AND_CORE | {"q": tf.Species(0, "p_last")}}, "cannot be called 'p_last'"),
        ({"species": RIM_AND_CORE | {"c": tf.Species(1, 0, cells=False)}}, "c is not cells, so"),
        ({"species": {"p": 0.1}}, "must be a Species"),
    ],
)
def test_settings_that_do_not_go_with_species_are_refused(settings, said):
    with pytest.raises(tf.InputError, match=said):
        tf.Model(unit_mesh(1, 4), **{"species": RIM_AND_CORE} | settings)


def test_a_simulation_names_the_species_that_is_at_fault():
    model = tf.Model(unit_mesh(1, 4), species=RIM_AND_CORE | {"n": tf.Species("p - 1", "k * p")})
    with pytest.raises(tf.InputError, match="needs a value for 'n'"):
        tf.simulate(model, times=[1], p=0.5, r=1, k=1)
    with pytest.raises(tf.InputError, match="in place of rho0, give a start for each of p and n"):
        tf.simulate(model, times=[1], rho0=0.5, r=1, k=1)
    with pytest.raises(tf.InputError, match="the start of p is negative"):
        tf.simulate(replace(model, species={"p": tf.Species(1, 0, "x - 0.5")}), times=[1])
    with pytest.raises(tf.InputError, match="the diffusion of n is negative.* p = 0.5, n = 0"):
        tf.simulate(model, times=[1], p=0.5, n=0, r=1, k=1)


def test_equal_formulas_are_one_view_and_a_formula_must_vanish_without_cells():
    views = Views(space_of(unit_mesh(1, 2)), "pn")
    assert {views[text].name for text in ("n+p", "2 * (p + n) / 2", "ρ")} == {"rho"}
    assert (views["rho - n"].name, views["p + n / 2"].linear, views["p * n"].linear) == ("p", 1, 0)
    for text in ("1 - p", "p / (p + n)", "0 * p", "-p"):
        with pytest.raises(tf.InputError, match="must be 0 where there are no cells"):
            views[text]


@pytest.mark.parametrize(
    "shown, expected",
    [
        ({"rho": 0.8}, (0.6, 0.2)),
        ({"rho": 0.8, "n": 0.7}, (0.1, 0.7)),
        ({"rho": 0.8, "n": 0.9}, (0, 0.9)),
        ({"p * (1 + n)": 0.75, "n": 0.5}, (0.5, 0.5)),
    ],
)
def test_a_state_is_matched_to_what_is_shown_and_otherwise_keeps_its_shares(shown, expected):
    views = Views(space_of(unit_mesh(1, 2)), "pn")
    found = views.matching({k: np.full(3, v) for k, v in shown.items()}, np.tile([0.3, 0.1], 3))
    assert found == pytest.approx(np.tile(expected, 3), abs=1e-3)

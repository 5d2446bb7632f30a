"""The visit that is at odds with the rest is named, and a fit that misses its scans says so."""

from dataclasses import replace

import numpy as np
import pytest
from support import front_scans, observe, unit_mesh

import tumor_fem as tf
from tumor_fem.errors import SolveError
from tumor_fem.inverse.auto import stages
from tumor_fem.inverse.auto.fit import Fit

UNKNOWNS = {"diffusion": "constant"}


def fitted(**changes):
    model, scans = front_scans(**changes)
    return model, scans, tf.reconstruct(model, scans, UNKNOWNS)


@pytest.mark.parametrize("outlines", [False, True])
def test_sound_visits_are_not_named(outlines):
    summary = fitted(outlines=outlines)[2].summary
    assert summary["odd_visit"] is None and summary["verdict"]["faults"] == []
    assert summary["verdict"]["headline"].startswith("The fit converged and matches the scans")


@pytest.mark.parametrize(
    "changes, visit, kind, size",
    [
        ({"gains": [1, 1, 1, 1.3]}, 3, "gain", 0.3),
        ({"gains": [1, 0.75, 1, 1]}, 1, "gain", -0.25),
        ({"gains": [1.3, 1, 1, 1]}, 0, "gain", 0.3),
        ({"gains": [1, 1, 1, 1.25, 1.25], "paces": [1] * 4}, 3, "gain", 0.25),
        ({"offsets": [0, 0, 0.1, 0]}, 2, "offset", 0.1),
        ({"shifts": [0, 0, 0, 3], "outlines": True}, 3, "shift", None),
        ({"lesion": 3}, 3, "lesion", None),
        ({"lesion": 2, "outlines": True}, 2, "lesion", None),
        ({"paces": [1, 1, -0.3]}, 3, "turn", -0.3),
        ({"paces": [1, 1, -0.6, -0.6], "outlines": True}, 3, "turn", None),
    ],
)
def test_the_odd_visit_is_named_with_what_differs(changes, visit, kind, size):
    model, scans, result = fitted(**changes)
    odd, name = result.summary["odd_visit"], f"visit{visit}"
    assert (odd["source"], odd["kind"]) == (name, kind)
    assert size is None or odd["size"] == pytest.approx(size, rel=0.35)
    assert odd["warning"] in result.summary["verdict"]["faults"] and name in odd["warning"]
    assert odd["warning"] in result.warnings[:2] and "usual" not in " ".join(result.warnings)

    last = [scan for scan in scans if scan.time == scans[-1].time][0]
    level = last.threshold or 0.3
    start = tf.forecast(model, result, [last.time], threshold=level, samples=0).summary
    if kind != "shift":
        assert start["volume"]["best"][0] == pytest.approx(
            start["observed_volume"]["values"][-1], rel=0.08
        )


def test_three_visits_name_every_suspect():
    summary = fitted(gains=[1, 1, 1.3], paces=[1, 1])[2].summary
    assert {"visit1", "visit2"} <= set(summary["odd_visit"]["suspects"])
    assert "cannot tell which" in summary["warnings"][0]
    assert "at odds" in summary["verdict"]["headline"]


def test_a_turn_that_the_treatment_explains_is_none():
    dosed = tf.Model(unit_mesh(1, 60), diffusion=0.01, treatments=[tf.Radiotherapy([1.9], 4, 0.2)])
    scans = observe(dosed, times=[0, 0.6, 1.2, 2], noise=0.01)
    assert tf.reconstruct(dosed, scans).summary["odd_visit"] is None
    blind = tf.reconstruct(replace(dosed, treatments=[]), scans).summary["odd_visit"]
    assert (blind["kind"], blind["time"]) == ("turn", 2)


@pytest.mark.parametrize("outlines", [False, True])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_fit_that_misses_says_so_first(outlines, method):
    model, scans = front_scans(outlines=outlines)
    unknowns = {"mu": tf.Unknown("known", -0.05), "xi": tf.Unknown("constant", bounds=(0, 1))}
    result = tf.reconstruct(model, scans, unknowns, method=method)
    for found in (result, tf.forecast(model, result, [50], samples=0)):
        verdict = found.summary["verdict"]
        assert not verdict["trusted"] and verdict["headline"].startswith("The fit misses")
        assert found.warnings[0].startswith("The fit misses visit")


def test_noise_that_spoils_an_outline_is_no_miss():
    result = fitted(noise=0.4)[2]
    visits = result.summary["agreement"]
    assert any(v["dice"] < 0.5 or v["measured"] > 2 * v["fitted"] for v in visits)
    assert result.summary["verdict"]["trusted"]


def test_a_failed_joint_stage_is_not_blamed_on_the_time_origin(monkeypatch):
    run = Fit.run

    def failing(self, *arguments):
        if self.stage.name == stages.JOINT:
            raise SolveError("Newton diverged")
        return run(self, *arguments)

    monkeypatch.setattr(Fit, "run", failing)
    model = tf.Model(unit_mesh(1, 50), diffusion=0.01)
    result = tf.reconstruct(model, observe(model, noise=0.01))
    assert "Newton diverged" in result.warnings[0] and "origin" not in result.warnings[0]


def test_without_the_joint_stage_rho0_and_its_deviation_are_stage_two_s(monkeypatch):
    second, stage_two = [], stages._stage_two
    monkeypatch.setattr(stages, "_fits_as_well", lambda *_: False)
    monkeypatch.setattr(stages, "_stage_two", lambda *a: second.append(stage_two(*a)) or second[0])
    model = tf.Model(unit_mesh(1, 50), diffusion=0.01)
    result = tf.reconstruct(model, observe(model, noise=0.01))
    assert np.array_equal(result.arrays["rho0"], second[0].fields()["rho0"])
    assert result.arrays["rho0_std"] == pytest.approx(stages.Posterior(second[0]).std("rho0"))


def test_noise_in_a_table_at_time_0_seeds_no_tumour():
    model, scans = front_scans()
    tables = [
        tf.Observation.at_points(model.mesh, o.time, o.sampler.points, o.values) for o in scans
    ]
    assert tables[0].sampler.scattered
    result = tf.reconstruct(model, tables, dict.fromkeys(("mu", "xi", "diffusion"), "constant"))
    assert result.constants["mu"] == pytest.approx(0.08, rel=0.1)
    assert result.summary["odd_visit"] is None and result.summary["pace"]["gaps"] == 3


def test_nor_does_noise_of_a_known_size_under_fast_growth():
    model = tf.Model(tf.box_mesh([[0, 10]], [50]), diffusion=0.1, growth="r * rho * (1 - rho)")
    states = tf.simulate(model, rho0="exp(-x^2 / 4) / 2", r=0.6, times=[0, 2, 4, 6], refine=1)
    x = np.arange(0.1, 10, 0.2)
    rows = tf.values_at(states, x) + np.random.default_rng(0).normal(0, 0.009, (4, 50))
    tables = [
        tf.Observation.at_points(model.mesh, 2 * k, x, rows[k], noise=0.009) for k in range(4)
    ]
    result = tf.reconstruct(model, tables, {"r": tf.Unknown("constant", 0.3)})
    assert result.constants["r"] == pytest.approx(0.6, rel=0.03)

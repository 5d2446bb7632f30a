import numpy as np
import pytest
import ufl
from support import observe, small_misfit, unit_mesh

import tumor_fem as tf
from tumor_fem.inverse.gradient_check import check_directions
from tumor_fem.inverse.misfit import Misfit


def drift(rho, v, x, t):
    return (1 + t) * rho * rho.dx(0) * v * ufl.dx


MODELS = {
    "linear": {"diffusion": 0.3},
    "nonlinear": {"diffusion": "0.1 + x * rho^2", "boundary": "0.2 + t * (1 + x)"},
    "decay": {"reaction": "decay", "diffusion": 0.3, "boundary": 0.0},
    "extra term": {"diffusion": 0.3, "extra_terms": drift},
}


@pytest.mark.parametrize("dim, cells", [(1, 20), (2, 6), (3, 3)])
@pytest.mark.parametrize("name", MODELS)
def test_taylor_order_and_tangent_adjoint_identity(name, dim, cells):
    checks = check_directions(*small_misfit(tf.Model(unit_mesh(dim, cells), **MODELS[name])))
    assert set(checks) == {"mu", "xi", "rho0", "diffusion"}
    for check in checks.values():
        assert check.order == pytest.approx(2, abs=0.05)
        assert check.mismatch < 1e-9


def test_tangent_is_the_derivative_of_the_state():
    misfit, fields, direction = small_misfit(tf.Model(unit_mesh(2, 6), **MODELS["nonlinear"]))
    *_, (state, change) = misfit.sweeper.tangent(fields, misfit.times, direction)
    remainders = []
    for h in (1e-2, 5e-3):
        moved = {name: fields[name] + h * direction[name] for name in fields}
        *_, other = misfit.sweeper.forward(moved, misfit.times)
        remainders.append(np.linalg.norm(other - state - h * change))
    assert remainders[0] / remainders[1] == pytest.approx(4, rel=0.05)


def test_public_check_passes_a_right_gradient_and_fails_a_wrong_one(monkeypatch):
    model = tf.Model(unit_mesh(1, 20), diffusion=0.01)
    data = observe(model)
    checks = tf.check_gradient(model, data, {"diffusion": "constant"})
    assert len(checks) == 4 and all(check.passed for check in checks.values())

    right = Misfit.gradient

    def wrong(*arguments):
        value, gradient = right(*arguments)
        return value, gradient | {"mu": 1.05 * gradient["mu"]}

    monkeypatch.setattr(Misfit, "gradient", wrong)
    checks = tf.check_gradient(model, data)
    assert checks["mu"].order < 1.5 and not checks["mu"].passed and checks["xi"].passed

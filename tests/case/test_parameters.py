"""Parameters and burdens in a case file."""

import numpy as np
import pytest

import tumor_fem as tf
from tumor_fem.case.parsing import read_settings

CASE = """
[domain]
box = [[0, 1]]
cells = [8]

[model]
growth = "r * rho * (1 - rho / K) - k * rho"
diffusion = "D * (1 + t)"

[[radiotherapy]]
times = [0.5]
doses = 2
alpha = "α"

[unknowns]
r = "field"
K = "Constant"
"α" = "constant"

[known]
k = 0.1
D = "0.01 + x / 100"

[guess]
r = 1
K = 2

[bounds]
K = [1, 3]

[prior."α"]
mean = 0.05
std = 0.01

[burden]
times = [2, 3]
values = [0.7, 0.8]
noise = 0.01

[[snapshots]]
time = 0
file = "d.npy"
"""


@pytest.fixture
def written(tmp_path):
    np.save(tmp_path / "d.npy", np.linspace(0.2, 0.6, 9))

    def write(old="", new=""):
        assert old in CASE
        (tmp_path / "case.toml").write_text(CASE.replace(old, new, 1), encoding="utf-8")
        return tmp_path / "case.toml"

    return write


def test_each_section_reaches_its_parameter(written):
    problem = tf.load_case(written()).problem()
    assert problem.sought == ["r", "K", "α"]
    assert problem.unknowns["K"] == tf.Unknown("constant", 2, (1, 3))
    assert problem.unknowns["r"].bounds == (0, np.inf)
    assert problem.unknowns["α"] == tf.Unknown("constant", 0.05, (0, np.inf), mean=0.05, std=0.01)
    assert problem.given["k"] == pytest.approx(0.1) and problem.given["D"].max() == 0.02
    assert [(o.time, *o.values, o.noise) for o in problem.burdens] == [
        (2, 0.7, 0.01),
        (3, 0.8, 0.01),
    ]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("k = 0.1\n", "", "[model] growth holds the name 'k', which is under neither"),
        (
            "(1 + t)",
            "(1 + rh0)",
            "'rh0', which is under neither [unknowns] nor [known] (did you mean 'rho'?)",
        ),
        ('alpha = "α"', 'alpha = "a"', "[[radiotherapy]] alpha holds the name 'a'"),
        (" - k * rho", "", "[known] has an unknown key 'k', which no formula uses"),
        (
            'r = "field"',
            'r = "field"\nmu = "field"',
            "'mu', which no formula uses; [model] growth takes",
        ),
        ("r = 1", "R = 1", "unknown key 'R', which no formula uses; did you mean 'r'?"),
        ("r = 1\n", "", "'r' needs a guess"),
        (
            "r = 1",
            "r = -1",
            "guess of r, -1, lies outside its bounds [0, inf]. A parameter is positive",
        ),
        ("r = 1", "r = 0", "the guess of r is 0"),
        ("K = 2", "K = 5", "guess of K, 5, lies outside its bounds [1, 3]"),
        ("k = 0.1", "k = 0.1\nK = 1", "K is in both [known] and [unknowns]"),
        (
            "(1 - rho / K)",
            "sqrt(1 - 4 * rho / K)",
            "is undefined at the start, with t = 0, rho = 0.2 to 0.6, r = 1, K = 2",
        ),
        ("(1 + t)", "(1 + noise)", "a parameter cannot be called 'noise'"),
        ("r * rho *", "open('f') *", "unknown function 'open'"),
        ("r * rho *", "r.real *", "'r.real' is not allowed"),
        ('alpha = "α"', 'alpha = "2 * α"', "alpha: must be a number"),
        ("[model]", '[model]\nreaction = "decay"', "put the sign in growth"),
        ("[0.7, 0.8]", "[0.7]", "[burden] needs a value for each time"),
        (
            "[0.7, 0.8]\nnoise = 0.01",
            "[0.7, 0]",
            "the burden at time 3 must be finite, and positive",
        ),
        ("time = 0", "time = 4", "or one before the burdens"),
    ],
)
def test_faults_name_the_file_and_the_cause(written, old, new, message):
    with pytest.raises(tf.InputError) as caught:
        tf.load_case(written(old, new)).problem()
    assert message in str(caught.value) and "case.toml" in str(caught.value)


def test_a_formula_at_fault_is_the_only_fault(written):
    with pytest.raises(tf.InputError, match=r"toml: \[model\] growth: Cannot use the formula"):
        read_settings(written("r * rho *", "r rho *"))


def test_a_parameter_named_like_a_label_still_decides_the_fingerprint(written):
    path, prints = written(), set()
    for value in (1, 2):
        text = CASE.replace("k * rho", "pace * rho").replace("k = 0.1", f"pace = {value}")
        path.write_text(text, encoding="utf-8")
        prints.add(tf.load_case(path).inputs["fingerprint"])
    assert len(prints) == 2

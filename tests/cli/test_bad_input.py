import json

import numpy as np
import pytest


def edit(old, new):
    def apply(case):
        assert old in case.read_text()
        case.write_text(case.read_text().replace(old, new))

    return apply


def save(values):
    return lambda case: np.save(case.parent / "d1.npy", values)


def keep_one_snapshot(case):
    case.write_text(
        'domain = {box = [0, 1], cells = 40}\nsnapshots = [{time = 1, file = "d0.npy"}]'
    )


FAULTS = {
    "missing case": (lambda case: case.unlink(), ["case.toml"]),
    "missing file": (lambda case: (case.parent / "d1.npy").unlink(), ["d1.npy", "does not exist"]),
    "wrong shape": (save(np.ones(7)), ["d1.npy", "(7,)", "(41,)"]),
    "all zero": (save(np.zeros(41)), ["d1.npy", "all zero"]),
    "all NaN": (save(np.full(41, np.nan)), ["d1.npy", "no finite value"]),
    "pickled": (save(np.array([{}] * 41)), ["d1.npy"]),
    "misspelt key": (edit("diffusion", "difusion"), ["'difusion'", "did you mean 'diffusion'"]),
    "too few": (keep_one_snapshot, ["too few snapshots", "d0.npy"]),
    "equal times": (edit("time = 1.2", "time = 0.5"), ["d1.npy", "d2.npy", "both at time 0.5"]),
    "code": (edit("0.01", "\"__import__('os')\""), ["case.toml", "diffusion"]),
    "axis": (edit("0.01", '"1 + y"'), ["case.toml", "'y'"]),
    "decimal comma": (edit("0.01", "0,01"), ["case.toml", "decimals with a point"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_message_names_the_cause(command, case, tmp_path, fault):
    spoil, expected = FAULTS[fault]
    spoil(case)
    output = command("reconstruct", case, "--out", tmp_path / "out", status=2)
    assert output.count("error:") == 1
    assert all(text in output for text in expected), output
    assert not list((tmp_path / "out").glob("[!.]*"))


def test_all_faults_of_a_file_come_together(command, case):
    case.write_text("""
        [domain]
        box = [[1, 0]]
        cels = [4]
        [model]
        reaction = "growht"
        [[snapshots]]
        file = "D0.npy"
    """)
    output = command("check", case, status=2)
    assert "has 5 faults" in output
    for text in ("low < high", "'cells'?", "'growth'?", "'d0.npy'?", "needs the key 'time'"):
        assert text in output


def test_snapshots_out_of_order_are_sorted(command, case):
    case.write_text("""
        domain = {box = [0, 1], cells = 40}
        snapshots = [{time = 2, file = "d1.npy"}, {time = 1, file = "d0.npy"}]
    """)
    output = command("check", case)
    assert output.index("d0.npy") < output.index("d1.npy")


def test_a_blow_up_is_a_failed_solve_and_no_result(command, tmp_path):
    (tmp_path / "plan.toml").write_text("""
        domain = {box = [0, 1], cells = 8}
        simulate = {mu = 1, xi = -5, rho0 = 1, times = [3]}
    """)
    output = command("simulate", tmp_path / "plan.toml", "--out", tmp_path / "out", status=1)
    assert "at time" in output and "DIVERGED" in output
    assert not (tmp_path / "out").exists()


def add(text):
    return lambda case: case.write_text(f"{case.read_text()}\n{text}\n")


STEPS = "time steps and the limit is 100,000"
SHORT_STEPS = "[solver]\ntime_step = 1e-3\n"
REFUSED = {
    "steps of the fit": ("[solver]\ntime_step = 1e-6", STEPS),
    "steps of the forecast": (SHORT_STEPS + "[forecast]\ntimes = [500]", STEPS),
    "steps of the simulation": (
        SHORT_STEPS + "[simulate]\nmu = 1\nxi = 1\nrho0 = 1\ntimes = [500]",
        STEPS,
    ),
    "no tissues": ('[unknowns]\nmu = "per-tissue"', "tissue"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_check_refuses_what_a_run_would(command, case, fault):
    text, expected = REFUSED[fault]
    add(text)(case)
    assert expected in command("check", case, status=2)


def test_check_refuses_a_capacity_below_a_threshold(command, case):
    np.save(case.parent / "d1.npy", 1.0 * (abs(np.arange(41) - 16) < 8))
    edit('"d1.npy"', '"d1.npy"\nkind = "segmentation"\nthreshold = 0.5')(case)
    edit("diffusion", "capacity = 0.4\ndiffusion")(case)
    assert "must exceed every threshold" in command("check", case, status=2)


def test_check_names_the_unused_settings_in_one_warning(command, case, tmp_path):
    add('[unknowns]\nmu = "constant"\n[prior.mu]\nlength = 1\n[bounds]\ndiffusion = [0, 1]')(case)
    output = command("check", case, "--out", tmp_path / "out")
    (warning,) = json.loads((tmp_path / "out/check.json").read_text())["warnings"]
    assert "[prior.mu] length" in warning and "[bounds] diffusion" in warning
    assert output.count(warning) == 1


def test_a_result_names_what_its_own_method_does_not_use(command, case, tmp_path):
    add("[prior.mu]\nweight = 1e-3\n[errors]\nshift = 0.01\n[solver]\ntime_step = 2")(case)
    command("reconstruct", case, "--method", "paper", "--out", tmp_path / "out")
    warnings = " ".join(json.loads((tmp_path / "out/summary.json").read_text())["warnings"])
    assert "[errors] shift" in warnings and "[prior.mu] weight" not in warnings

"""Long steps show bars in a terminal, and plain lines anywhere else."""

import os
import pickle
import pty
import re
from contextlib import suppress

import pytest
from support import PROGRESS, launch

from tumor_fem.progress_lines import Advance, counted
from tumor_fem.report.progress import Progress


@pytest.fixture
def logged(monkeypatch, capsys):
    """The lines that a log gets for these, each of which comes at a time in seconds."""
    now = [0.0]
    for module in ("progress", "progress.steps"):
        monkeypatch.setattr(f"tumor_fem.report.{module}.monotonic", lambda: now[0])

    def show(*events):
        progress = Progress()
        for now[0], line in events:
            progress(line)
        return PROGRESS.findall(capsys.readouterr().out)

    return show


def test_a_log_gets_the_time_left_at_intervals(logged):
    times = {0: 0, 1: 0.01, 30: 0.1, 31: 0.11, 90: 0.75, 91: 1}
    assert logged(*((time, Advance("Work", share)) for time, share in times.items())) == [
        "Work: 10%, about 4 min left",
        "Work: 75%, about 30 s left",
        "Work: 100%",
    ]


def test_a_quick_step_leaves_only_its_own_words(logged):
    lines = Advance("Work", 0, "Working on a"), Advance("Work", 0.5), Advance("Work", 1)
    assert logged(*zip((0, 0.5, 1), lines, strict=True)) == ["Working on a"]


def test_iterations_are_thinned_and_other_lines_are_not(logged):
    lines = ["a: iteration 1", "a: iteration 2", "b", "c", "a: iteration 3"]
    assert logged(*((0, line) for line in lines)) == [lines[0], *lines[2:]]


def test_a_step_that_failed_or_resumed_is_timed_anew(logged):
    shown = logged(
        (0, Advance("Outer", 0)),
        (0, Advance("Fit", 0)),
        (50, Advance("Outer", 0.5)),
        (50, Advance("Fit", 0.5, "round 5")),
        (60, Advance("Fit", 0.75, "round 6")),
    )
    assert shown == ["Outer: 50%, about 50 s left", "round 5", "round 6 (75%, about 10 s left)"]


def test_lines_are_text_with_a_share():
    lines = []
    assert list(counted(lines.append, "Work", "ab")) == ["a", "b"]
    assert lines == ["Work: 0%", "Work: 50%", "Work: 100%"]
    assert pickle.loads(pickle.dumps(lines[1])).share == 0.5


SCRIPT = """
from tumor_fem.progress_lines import Advance
from tumor_fem.report.progress import Progress
with Progress() as progress:
    for line in (Advance("Work", 0), "a [b] line", Advance("Work", 0.5)):
        progress(line)
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_terminal_gets_one_bar_and_a_pipe_none(ranks):
    reader, terminal = pty.openpty()
    options = {"ranks": ranks, "env": {"TERM": "xterm", "PYTHONUTF8": "1"}}
    with launch("-c", SCRIPT, stdout=terminal, **options) as process:
        os.close(terminal)
        shown = b""
        # Linux ends a terminal's output with an error.
        with suppress(OSError):
            while chunk := os.read(reader, 4096):
                shown += chunk
        os.close(reader)
    assert process.returncode == 0
    assert re.search(r"Work .*━.* 50%", shown.decode()) and shown.count(b"s] a [b] line") == 1
    assert b"\x1b[?25l" not in shown, "the cursor must stay visible"

    with launch("-c", SCRIPT, **options) as process:
        output = process.communicate()[0]
    assert PROGRESS.findall(output)[0] == "a [b] line" and "\x1b" not in output

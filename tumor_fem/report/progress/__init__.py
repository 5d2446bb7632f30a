"""A progress display: bars in a terminal, and plain lines in a log."""

from time import monotonic
from typing import TYPE_CHECKING, Self

from mpi4py import MPI

from tumor_fem.progress_lines import Advance
from tumor_fem.report.progress.screen import screen_width
from tumor_fem.report.progress.steps import Step, duration

if TYPE_CHECKING:
    from tumor_fem.report.progress.bars import Bars


class Progress:
    """Shows progress on rank 0, with the time so far. Pass one as `progress` to `reconstruct`.

    In a terminal, a long step gets a bar with the time left. Otherwise its lines, like the
    iterations of one stage, are printed at most every `interval` seconds. Within a `with` block,
    bars also count down between lines, and are removed if the work fails.
    """

    def __init__(self, comm: MPI.Comm = MPI.COMM_WORLD, interval: float = 2.0) -> None:
        self._shown, self._interval = comm.rank == 0, interval
        self._start = self._last = monotonic()
        self._topic = ""
        # Each runs within the one before it.
        self._steps: list[Step] = []
        self._bars: Bars | None = None
        if self._shown and (width := screen_width()):
            from tumor_fem.report.progress import bars

            self._bars = bars.Bars(width)

    def __enter__(self) -> Self:
        if self._bars:
            self._bars.ticking = True
        return self

    def __exit__(self, *_: object) -> None:
        self._steps.clear()
        if self._bars:
            self._bars.show([])
            self._bars.ticking = False

    def __call__(self, line: str) -> None:
        if not self._shown:
            return
        if not isinstance(line, Advance):
            self._print_if_due(line, line)
            return
        step = self._step_of(line)
        if self._bars:
            self._bars.show(self._steps)
            if line.share == 1 and step.elapsed > self._interval:
                self._print(f"{line.step}: done in {duration(step.elapsed)}")
        else:
            self._log(line, step)

    def _step_of(self, line: Advance) -> Step:
        """Steps that began within this one are over, even if they failed and never said so."""
        names = [step.line.step for step in self._steps]
        depth = names.index(line.step) if line.step in names else len(names)
        going_on = depth < len(names) and line.share >= self._steps[depth].line.share
        step = self._steps[depth] if going_on else Step(line)
        step.advance(line)
        self._steps[depth:] = [step] if line.share < 1 else []
        return step

    def _log(self, line: Advance, step: Step) -> None:
        """A step with nothing to tell but its share is left out if it is quick."""
        if line != Advance(line.step, line.share):
            self._print_if_due(
                line, f"{line} ({line.share:.0%}, {step.left})" if step.left else line
            )
        elif monotonic() - step.logged > self._interval:
            self._print(f"{line}, {step.left}" if step.left else line)
            step.logged = monotonic()
        elif line.share == 1 and step.elapsed > self._interval:
            self._print(line)

    def _print_if_due(self, line: str, text: str) -> None:
        topic = line.partition("iteration ")[0]
        if topic != self._topic or monotonic() - self._last > self._interval:
            self._print(text)
            self._last, self._topic = monotonic(), topic

    def _print(self, text: str) -> None:
        stamped = f"[{monotonic() - self._start:6.1f} s] {text}"
        if self._bars:
            self._bars.print_above(stamped)
        else:
            print(stamped, flush=True)

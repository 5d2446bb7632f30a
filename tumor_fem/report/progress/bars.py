"""Draw a bar for each step under way, below the lines that have been printed."""

import sys
from collections.abc import Sequence

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from tumor_fem.progress_lines import Advance
from tumor_fem.report.progress.steps import Step, duration


class _Console(Console):
    def show_cursor(self, show: bool = True) -> bool:
        """Never hide it: Ctrl-C ends a command at once, with no chance to bring it back."""
        return False


class Bars:
    """If `ticking`, a thread redraws them and `print` goes above them, until none is shown."""

    def __init__(self, width: int) -> None:
        self.ticking = False
        # Under a launcher, rich cannot measure the terminal itself.
        size = None if sys.stdout.isatty() else width
        self._console = _Console(file=sys.stdout, force_terminal=True, width=size, soft_wrap=True)
        self._steps: tuple[Step, ...] = ()
        self._live: Live | None = None

    def show(self, steps: Sequence[Step]) -> None:
        self._steps = tuple(steps)
        if steps and self._live is None:
            self._live = Live(
                console=self._console,
                get_renderable=self._table,
                auto_refresh=self.ticking,
                refresh_per_second=1,
                redirect_stdout=self.ticking,
                redirect_stderr=False,
                transient=True,
            )
            self._live.start(refresh=True)
        elif steps and self._live:
            self._live.refresh()
        elif self._live:
            self._live.stop()
            self._live = None

    def print_above(self, line: str) -> None:
        self._console.print(Text(line))

    def _table(self) -> Table:
        words = Column(ratio=2, no_wrap=True, overflow="crop")
        columns = words, Column(ratio=1), Column(width=4), Column(width=17, no_wrap=True)
        table = Table.grid(*columns, padding=(0, 1), expand=True)
        for step in self._steps:
            line = step.line
            text = line.step if line == Advance(line.step, line.share) else str(line)
            time = step.left or f"{duration(step.elapsed)} so far"
            table.add_row(Text(text), ProgressBar(1, line.share), f"{line.share:4.0%}", time)
        return table

"""A long step that is under way, and the time that it has left."""

from time import monotonic

from tumor_fem.progress_lines import Advance


class Step:
    """The pace is taken from its first line on, so a resumed run is not flattered."""

    def __init__(self, line: Advance) -> None:
        self.line, self._first_share = line, line.share
        #: When it began, or was last written to a log.
        self.logged = self._start = monotonic()
        self._end: float | None = None

    def advance(self, line: Advance) -> None:
        self.line = line
        if line.share > self._first_share:
            pace = self.elapsed / (line.share - self._first_share)
            self._end = monotonic() + pace * (1 - line.share)

    @property
    def elapsed(self) -> float:
        return monotonic() - self._start

    @property
    def left(self) -> str:
        """In words; empty if it is unknown, or the estimate has run out."""
        seconds = 0.0 if self._end is None else self._end - monotonic()
        return f"about {duration(seconds)} left" if seconds > 0 else ""


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"

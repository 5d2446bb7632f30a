"""Lines of progress that tell how far a step has come, and are plain text when printed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

type Listener = Callable[[str], None]


class Advance(str):
    """A line for `progress` from a long `step`, of which `share`, from 0 to 1, is done.

    Its text is the step and the percentage, or else `text`. A share of 1 ends the step.
    """

    step: str
    share: float

    def __new__(cls, step: str, share: float = 0.0, text: str | None = None) -> Self:
        share = min(max(share, 0.0), 1.0)
        line = super().__new__(cls, text or f"{step}: {share:.0%}")
        line.step, line.share = step, share
        return line

    def __getnewargs__(self) -> tuple[str, float, str]:  # type: ignore[override]
        return self.step, self.share, str(self)


def counted[T](progress: Listener | None, step: str, items: Sequence[T]) -> Iterator[T]:
    """The items, each of which is an equal share of `step`."""
    advance = advancing(progress, step)
    for done, item in enumerate(items):
        advance(done / len(items))
        yield item
    if items:
        advance(1)


def advancing(progress: Listener | None, step: str) -> Callable[[float], None]:
    """A function that tells `progress`, if there is one, the share of `step` that is done."""
    return lambda share: progress(Advance(step, share)) if progress else None

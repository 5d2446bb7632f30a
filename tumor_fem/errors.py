"""The two ways a run can fail, and what their messages share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """A file, setting or argument cannot be used. Commands exit with status 2."""


class SolveError(RuntimeError):
    """A numerical solve failed, so there is no result. Commands exit with status 1."""


@contextmanager
def as_solve_errors() -> Iterator[None]:
    """Report a breakdown of dense algebra as a failed solve."""
    # Imported late, so that the command line can explain a broken installation.
    from numpy.linalg import LinAlgError

    try:
        yield
    except (LinAlgError, ArithmeticError) as error:
        raise SolveError(
            f"the arithmetic broke down ({error}); check the units and the starting guesses"
        ) from None


@contextmanager
def blamed_on(source: object) -> Iterator[None]:
    """Name a file, flag or line in any complaint about the input."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from None


def close_name(name: str, known: Iterable[str]) -> str:
    """A remark on the name that was most likely meant, if there is one."""
    by_letters = {other.casefold(): other for other in known}
    close = get_close_matches(name.casefold(), by_letters, 1)
    return f" (did you mean {by_letters[close[0]]!r}?)" if close else ""


def listed(words: Iterable[str]) -> str:
    """As "a, b and c"."""
    *others, last = [*words] or ["nothing"]
    return f"{', '.join(others)} and {last}" if others else last

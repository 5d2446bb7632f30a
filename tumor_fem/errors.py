"""The two ways a run can fail."""


class InputError(ValueError):
    """A file, setting or argument cannot be used. Commands exit with status 2."""


class SolveError(RuntimeError):
    """A numerical solve failed, so there is no result. Commands exit with status 1."""

"""The errors and warnings that otrecon raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message says what came, what was expected and what to do."""


class UnitWarning(UserWarning):
    """A value that is legal, but looks as if it were given in another unit."""


class ResolutionWarning(UserWarning):
    """A solution shows that its cells or directions are too few."""

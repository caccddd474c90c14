"""The errors and warnings that otrecon raises on purpose."""

import sys
import warnings

_PACKAGES = ("forward", "inverse", "otrecon", "jax", "functools")


class InputError(ValueError):
    """Input that cannot be used. The message says what came, what was expected and what to do."""


class UnitWarning(UserWarning):
    """A value that is legal, but looks as if it were given in another unit."""


class ResolutionWarning(UserWarning):
    """A solution shows that its cells or directions are too few."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the project, JAX and cached properties."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def explain_nan(reason: str) -> None:
    """Say why a result is NaN, where JAX lets no error through. This is no doubt, and is always
    said."""
    warn(f"The result is NaN, as nothing can be raised under jit or vmap. {reason}", RuntimeWarning)

"""What can be had from an operator's products alone."""

from collections.abc import Callable

import numpy as np

from forward.support.arrays import batches

Operator = Callable[[np.ndarray], np.ndarray]
_MOST_STEPS = 1000


def conjugate_gradients(
    times: Operator,
    precondition: Operator,
    right: np.ndarray,
    tolerance: float,
    enough: float = 0.0,
) -> np.ndarray:
    """Solve for each column of `right` at once (Hestenes and Stiefel, 1952).

    It stops when rᵀ M⁻¹ r has fallen by `tolerance`², or below `enough`. SciPy's measures the
    plain residual, which would leave the directions that the data hardly see unconverged.

    `precondition` may append further rows that are linear in its result, such as a product that
    it has at hand. They follow each direction to `times`.
    """
    count = len(right)
    solved = np.zeros_like(right)
    residual = right.copy()
    direction = precondition(residual)
    size = _dots(residual, direction[:count])
    goal = np.maximum(tolerance**2 * size, enough)
    tiny = np.finfo(right.dtype).tiny
    for _ in range(_MOST_STEPS):
        if np.all(size <= goal):
            break
        pushed = times(direction)
        curvature = _dots(direction[:count], pushed)
        step = size * (curvature > 0) / np.maximum(abs(curvature), tiny)
        solved += step * direction[:count]
        residual -= step * pushed
        fresh = precondition(residual)
        before = size
        size = _dots(residual, fresh[:count])
        direction *= size / np.maximum(abs(before), tiny)
        direction += fresh
    return solved


def probe_diagonal(times: Operator, size: int, probes: int) -> np.ndarray:
    """The diagonal of a symmetric operator: exact if `size <= probes`, and else an estimate.

    Each probe holds random signs on a share of the entries, so that the rest of a row averages out
    (Bekas, Kokiopoulou and Saad, 2007).
    """
    random = np.random.default_rng(0)
    count = min(size, probes)
    probe_of = random.permutation(size) % count
    signs = random.choice([-1.0, 1.0], size)
    diagonal = np.zeros(size)
    for some in batches(count, size, 1 << 22):
        columns = signs[:, None] * (probe_of[:, None] == np.arange(count)[some])
        diagonal += (columns * times(columns)).sum(axis=1)
    return diagonal


def _dots(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", one, other)

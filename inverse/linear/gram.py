"""J diag(variances) Jᵀ, for a matrix J `(count, size)` with far more columns than rows."""

import numpy as np

from forward.support.arrays import batches

_IN_CACHE = 1 << 17  # entries
# The factor by which a preconditioner's variance may be off. It costs a step or two of its solver.
_STALE = 1.5
_CANCELS = 100.0  # the fall of a variance beyond which taking it off a sum would cost digits


def gram(
    matrix: np.ndarray, variances: np.ndarray, columns: np.ndarray | None = None
) -> np.ndarray:
    """`(count, count)`. Given the indices of some `columns`, the variances are theirs alone."""
    total = np.zeros((len(matrix), len(matrix)))
    for some in batches(len(variances), len(matrix), max(_IN_CACHE, 2 * total.size)):
        scaled = matrix[:, some if columns is None else columns[some]] * np.sqrt(variances[some])
        total += scaled @ scaled.T
    return total


class DriftingGram:
    """For a preconditioner whose variances drift, as those of a reweighting do.

    They change mostly all alike, or at an image's edges. Only the latter columns cost any work.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix
        self._variances: np.ndarray | None = None
        self._gram = np.zeros(0)

    def near(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Variances `(size,)` that are close to those `wanted`, and their exact Gram matrix."""
        if self._variances is None:
            return self._anew(wanted)
        scale = np.median(wanted / self._variances)
        held = scale * self._variances
        risen = np.flatnonzero(wanted > _STALE * held)
        fallen = np.flatnonzero(held > _STALE * wanted)
        if len(risen) + len(fallen) > len(wanted) / 2 or (held > _CANCELS * wanted).any():
            return self._anew(wanted)
        self._gram = scale * self._gram
        for columns, sign in ((risen, 1), (fallen, -1)):
            self._gram += sign * gram(self._matrix, np.abs(wanted - held)[columns], columns)
            held[columns] = wanted[columns]
        self._variances = held
        return held, self._gram

    def _anew(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._variances = variances
        self._gram = gram(self._matrix, variances)
        return variances, self._gram

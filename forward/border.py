"""Case II, online: light that passes back and forth across a region's border.

With E the exterior's response and R the region's, that is the system I - E R. R couples only the
ports of one connected piece. E couples different pieces through a few smooth patterns, so the
system is one block per piece plus a term of low rank.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve, qr

# Patterns this much weaker than a piece's strongest are rounding error.
_NEGLIGIBLE = 1e-13
_Factors = tuple[np.ndarray, np.ndarray] | None


class Surroundings:
    """Offline: `response` is its blocks on `pieces`, plus `block_diag(*patterns) @ strengths`."""

    def __init__(self, response: np.ndarray, pieces: list[slice]) -> None:
        self.response, self.pieces = response, pieces
        self.patterns, strengths = [], []
        for own in pieces:
            others = response[own].copy()
            others[:, own] = 0
            # Scaled piece by piece, so that a far piece's faint light keeps its digits.
            blocks = [others[:, piece] for piece in pieces]
            scaled = np.hstack([block / (np.linalg.norm(block) or 1) for block in blocks])
            if scaled.any():
                # Pivoting is slow, so first shrink the columns to as many as there are rows.
                square = qr(scaled.T, mode="raw", check_finite=False)[1].T
                left, right, _ = qr(square, mode="economic", pivoting=True, check_finite=False)
                patterns = left[:, np.linalg.norm(right, axis=1) > _NEGLIGIBLE]
            else:
                patterns = scaled[:, :0]
            self.patterns.append(patterns)
            strengths.append(patterns.conj().T @ others)
        self.strengths = np.vstack(strengths)


class Border:
    """The factors of I - E R, by Woodbury's identity, for the region's response `inside`."""

    def __init__(self, outside: Surroundings, inside: np.ndarray) -> None:
        self._outside, self._inside = outside, inside
        self._blocks, spread, sensed = [], [], []
        for own, patterns in zip(outside.pieces, outside.patterns, strict=True):
            response = inside[own, own]
            self._blocks.append(_factor(outside.response[own, own] @ response))
            spread.append(_solve(self._blocks[-1], patterns, False))
            sensed.append(outside.strengths[:, own] @ response)
        self._spread, self._sensed = block_diag(*spread), np.hstack(sensed)
        self._loop = _factor(np.hstack([a @ b for a, b in zip(sensed, spread, strict=True)]))

    def balance(
        self, arriving: np.ndarray, emitted: np.ndarray | float, transpose: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """All that enters and leaves the region, after any number of passes.

        `arriving` comes from the exterior's own light, and `emitted` from the region's. All are
        `(ports N, columns)`.
        """
        inside = self._inside.T if transpose else self._inside
        entering = arriving + self._returning(emitted + inside @ arriving, transpose)
        return entering, emitted + inside @ entering

    def _returning(self, leaving: np.ndarray, transpose: bool) -> np.ndarray:
        """All that comes back in, of the light that is `leaving` at first."""
        response = self._outside.response
        if not transpose:
            local = self._within_pieces(response @ leaving, False)
            return local + self._spread @ _solve(self._loop, self._sensed @ local, False)
        first = response.T @ leaving
        again = self._inside.T @ first
        again = again + self._sensed.T @ _solve(self._loop, self._spread.T @ again, True)
        return first + response.T @ self._within_pieces(again, True)

    def _within_pieces(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        parts = zip(self._blocks, self._outside.pieces, strict=True)
        return np.vstack([_solve(factors, values[own], transpose) for factors, own in parts])


def _factor(loop: np.ndarray) -> _Factors:
    """The factors of I - `loop`, in its place. LAPACK sees the transpose, which needs no copy."""
    if not loop.size:
        return None
    np.negative(loop, out=loop)
    loop[np.diag_indices_from(loop)] += 1
    return lu_factor(loop.T, overwrite_a=True, check_finite=False)


def _solve(factors: _Factors, values: np.ndarray, transpose: bool) -> np.ndarray:
    if factors is None or not values.size:
        return values
    return lu_solve(factors, values, int(not transpose), check_finite=False)

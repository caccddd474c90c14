"""Case II, online: light that passes back and forth across a region's border.

With E the exterior's response and R the region's, that is the system I - E R. R couples only the
ports of one connected piece. E couples different pieces through a few smooth patterns, so the
system is one block per piece plus a term of low rank.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve

# Patterns this much weaker than a piece's strongest are rounding error.
_NEGLIGIBLE = 1e-13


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
                left, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
                patterns = left[:, sizes > _NEGLIGIBLE]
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
            block = np.eye(len(response)) - outside.response[own, own] @ response
            self._blocks.append(lu_factor(block, overwrite_a=True, check_finite=False))
            spread.append(lu_solve(self._blocks[-1], patterns, check_finite=False))
            sensed.append(outside.strengths[:, own] @ response)
        self._spread, self._sensed = block_diag(*spread), np.hstack(sensed)
        loop = np.hstack([a @ b for a, b in zip(sensed, spread, strict=True)])
        self._loop = np.eye(len(loop)) - loop

    def returning(self, leaving: np.ndarray, transpose: bool) -> np.ndarray:
        """All that comes back in `(ports N, columns)`, of the light that is `leaving` at first."""
        response = self._outside.response
        if not transpose:
            local = self._within_pieces(response @ leaving, 0)
            return local + self._spread @ np.linalg.solve(self._loop, self._sensed @ local)
        first = response.T @ leaving
        again = self._inside.T @ first
        again = again + self._sensed.T @ np.linalg.solve(self._loop.T, self._spread.T @ again)
        return first + response.T @ self._within_pieces(again, 1)

    def _within_pieces(self, values: np.ndarray, trans: int) -> np.ndarray:
        parts = zip(self._blocks, self._outside.pieces, strict=True)
        return np.vstack(
            [lu_solve(lu, values[own], trans, check_finite=False) for lu, own in parts]
        )

"""The exact solutions x exp(-t/ν) of the transport equation along an axis, and their variation.

With μ the cosines to the axis and C the collision operator, μ x = ν C x. In even and odd
harmonics C is diagonal, and this is the singular value problem of C_e^-1/2 μ C_o^-1/2. The slow,
diffusive mode is then the largest, which keeps it accurate however little is absorbed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from forward.angles.scattering import Harmonics

# Up to this size LAPACK's eigh uses QR sweeps, which keep the small values of a graded matrix.
_GRADED_SIZE = 25
# Closer than this, a difference quotient is worse than the mean of the two slopes.
_CLOSE = 1e-5


class Modes(NamedTuple):
    """Decay lengths ν `(..., N)` in mm, and even and odd parts `(..., mode, harmonic)`."""

    lengths: np.ndarray
    even: np.ndarray
    odd: np.ndarray


def find_modes(harmonics: Harmonics, cosines: np.ndarray, collision: np.ndarray) -> Modes:
    """Solve a batch of problems: `cosines` `(count, N)`, `collision` `(count, 2, N)` in 1/mm."""
    even_basis, odd_basis = harmonics.orthogonal
    scale = 1 / np.sqrt(collision)
    coupling = (even_basis.T * cosines[:, None, :]) @ odd_basis
    coupling = coupling * (scale[:, 0, :, None] * scale[:, 1, None, :])
    if np.iscomplexobj(coupling):
        squares, left = np.linalg.eig(coupling @ coupling.mT)
        # Decaying modes have arg ν in [-90°, 0]; put the branch cut far from there.
        lengths = np.sqrt(1j * squares) / np.sqrt(1j)
        even = left.mT
        odd = even @ coupling / lengths[..., None]
    elif cosines.shape[1] <= _GRADED_SIZE:
        even = np.ascontiguousarray(np.linalg.eigh(coupling @ coupling.mT)[1].mT)
        odd = even @ coupling
        lengths = np.sqrt(np.einsum("cjk,cjk->cj", odd, odd))
        odd /= lengths[..., None]
    else:
        left, lengths, odd = np.linalg.svd(coupling)
        even = left.mT
    even, odd = even * scale[:, None, 0], odd * scale[:, None, 1]
    size = 1 / np.sqrt(np.einsum("cjk,cjk->cj", even, even.conj()).real)[..., None]
    return Modes(lengths, even * size, odd * size)


class Variation(NamedTuple):
    """How the span of the decaying modes moves when the collision operator does.

    Single eigenvectors have no derivative where decay lengths repeat, but their span has one.
    A function f of the lengths, with mode j's value x_j f_j, varies as

        Σ_i mirrored(x_i) f_j across[j, i] + Σ_i x_i ν_j f[ν_j, ν_i] within[j, i],

    where f[.,.] is the divided difference, and mirroring negates the odd part.
    """

    within: np.ndarray
    across: np.ndarray


def vary(modes: Modes, collision: np.ndarray, change: np.ndarray) -> Variation:
    """`collision` and its `change` are `(cells, 2, N)`; `modes` have axes `(cells, F)` in front."""
    even, odd = (
        dual(part, collision[:, None, parity], part * change[:, None, None, parity])
        for parity, part in enumerate((modes.even, modes.odd))
    )
    own, other = modes.lengths[..., :, None], modes.lengths[..., None, :]
    return Variation(-0.5 * (even + odd), (odd - even) * (0.5 * own / (own + other)))


def dual(part: np.ndarray, collision: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The coefficients that expand `rows / collision` in the rows of `part`."""
    weighted = part * collision[..., None, :]
    if np.iscomplexobj(part):
        # eig does not make the vectors of a repeated eigenvalue orthogonal.
        return np.linalg.solve(weighted @ part.mT, part @ rows.mT).mT
    return rows @ part.mT / np.einsum("...jk,...jk->...j", weighted, part)[..., None, :]


def divided(lengths: np.ndarray, values: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """ν_j f[ν_j, ν_i], `(..., j, i)`, from f and its derivative in log ν, each `(..., N)`."""
    own, other = lengths[..., :, None], lengths[..., None, :]
    close = abs(own - other) <= _CLOSE * abs(own)
    result = values[..., :, None] - values[..., None, :]
    result *= own / np.where(close, 1, own - other)
    diagonal = np.arange(values.shape[-1])
    result[..., diagonal, diagonal] = stretch
    close[..., diagonal, diagonal] = False
    if close.any():
        mean = (stretch[..., :, None] + stretch[..., None, :]) * (own / (own + other))
        np.copyto(result, mean, where=close)
    return result

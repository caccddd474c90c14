"""Reflection at a boundary whose inside has the higher refractive index."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import roots_legendre

from forward.mesh.plane import frames

_AZIMUTHS, _HEIGHTS = 120, 40
# A perfect mirror is infinitely stiff against light that differs from its image. This share of
# the reflected light returns the way it came, which keeps the stiffness finite.
_STRAIGHT_BACK = 1e-4
# One of N directions on a hemisphere stands for the cosines within this over √N of its own.
_SPREAD = 0.7


def reflectance(cosine: np.ndarray, n: float) -> np.ndarray:
    """Of unpolarised light that meets the boundary from inside, at this cosine to the normal."""
    cosine = np.clip(cosine, 1e-300, 1)
    outside = np.sqrt(np.maximum(1 - n**2 + (n * cosine) ** 2, 0))
    across = (n * cosine - outside) / (n * cosine + outside)
    along = (cosine - n * outside) / (cosine + n * outside)
    return (across**2 + along**2) / 2


def reflection(
    normals: np.ndarray, leaving: np.ndarray, flux: np.ndarray, n: float, exact: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Per wall: the matrix `(N, N)` from outflow to reflected inflow, and the share `(N,)` let out.

    `leaving` `(walls, N, dim)` are the directions that leave through walls with outward `normals`,
    and `flux` `(walls, N)` their weights in the power. The reflected power is a symmetric matrix
    with exact row sums, so energy is conserved and uniform radiance stays uniform.

    Uniform radiance gets out by the true share of the directions' flux. That flux is itself up to
    2.4% off the true 1/4, so with `exact` it gets out by the true amount.
    """
    cosines = np.einsum("wpd,wd->wp", leaving, normals)
    reflected, links = reflectance(cosines, n), np.eye(flux.shape[1])
    if normals.shape[1] > 1:
        arriving, links = _sample(normals, leaving, n)
        np.divide(links.sum(axis=2), arriving, out=reflected, where=arriving > 0)
    share = np.maximum(1 - reflected, 0)
    share += ~share.any(axis=1, keepdims=True) * (cosines == cosines.max(axis=1, keepdims=True))
    # The critical angle falls between directions: restore the exact total.
    arriving_in_all = 0.25 if exact else flux.sum(axis=1)
    share *= (diffuse_transmittance(n) * arriving_in_all / (share * flux).sum(axis=1))[:, None]
    share = np.minimum(share, 1)
    return _balance(links, (1 - share) * flux) / flux[..., None], share


def smooth_transmittance(cosines: np.ndarray, flux: np.ndarray, n: float) -> np.ndarray:
    """The share `(walls, N)` that gets out of directions with those `cosines` and that `flux`.

    Each is the mean over the cosines that the direction stands for, as the critical angle falls
    between directions. Uniform radiance gets out by the true amount.
    """
    grid = np.linspace(0, 1, 201)
    near = np.exp(-((grid[:, None] - grid) ** 2) * cosines.shape[1] / _SPREAD**2) * grid
    share = np.interp(cosines, grid, near @ (1 - reflectance(grid, n)) / near.sum(axis=1))
    share = np.maximum(share, _STRAIGHT_BACK)
    return share * (diffuse_transmittance(n) / 4 / (share * flux).sum(axis=1))[:, None]


@cache
def diffuse_transmittance(n: float) -> float:
    """The share of uniform radiance that gets out, integrated over the smooth outer cosine."""
    x, w = roots_legendre(48)
    outside = (x + 1) / 2
    inside = np.sqrt(1 - (1 - outside**2) / n**2)
    return float((w * outside) @ (1 - reflectance(inside, n)) / n**2)


def _sample(normals: np.ndarray, leaving: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
    """Each direction stands for the part of the hemisphere nearest to it.

    Returns the power `(walls, N)` that arrives in each part, and that which each mirrors into each
    other, `(walls, N, N)`.
    """
    walls, count = leaving.shape[:2]
    if normals.shape[1] == 2:
        angle = ((np.arange(_AZIMUTHS) + 0.5) / _AZIMUTHS - 0.5)[:, None] * np.pi
        height = (np.arange(_HEIGHTS) + 0.5) / _HEIGHTS
        cosine, sideways = np.sqrt(1 - height**2) * np.array([np.cos(angle), np.sin(angle)])
        frame = np.stack([normals, normals[:, ::-1] * [-1, 1]], axis=1) @ leaving.mT
        lift = np.sqrt(np.maximum(1 - (frame**2).sum(axis=1, keepdims=True), 0))
        frame, opposite = np.concatenate([frame, lift], axis=1), np.arange(_AZIMUTHS)[::-1]
    else:
        rings = 4 * round(np.sqrt(count) + 1)  # about fifty samples for each direction
        angle = (np.arange(2 * rings) + 0.5)[:, None] * np.pi / rings
        cosine = (np.arange(rings) + 0.5) / rings + 0 * angle
        sideways, height = np.sqrt(1 - cosine**2) * np.array([np.cos(angle), np.sin(angle)])
        frame, opposite = frames(normals) @ leaving.mT, np.roll(np.arange(2 * rings), rings)
    samples = np.stack(np.broadcast_arrays(cosine, sideways, height), axis=-1).reshape(-1, 3)
    owner = (samples @ frame).argmax(axis=2)
    image = owner.reshape(walls, *cosine.shape)[:, opposite].reshape(walls, -1)
    owner += count * np.arange(walls)[:, None]
    power = np.tile(cosine.ravel(), walls)
    mirrored = np.tile((cosine * reflectance(cosine, n)).ravel(), walls)
    arriving = np.bincount(owner.ravel(), power, walls * count)
    links = np.bincount((owner * count + image).ravel(), mirrored, walls * count**2)
    return arriving.reshape(walls, count), links.reshape(walls, count, count)


def _balance(links: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Scale symmetric matrices towards the given row sums; what is left goes straight back."""

    def shortfall(scale: np.ndarray) -> np.ndarray:
        return sums / np.maximum(scale * (links @ scale[..., None])[..., 0], 1e-100)

    scale = np.ones_like(sums)
    for _ in range(40):
        scale = np.minimum(scale * np.sqrt(shortfall(scale)), 1e20)
    short = shortfall(scale)
    links = links * scale[:, None] * scale[..., None] * np.minimum(short[:, None], short[..., None])
    links *= 1 - _STRAIGHT_BACK
    return links + (sums - links.sum(axis=2))[..., None] * np.eye(sums.shape[1])

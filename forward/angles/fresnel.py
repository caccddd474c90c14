"""Reflection at a boundary whose inside has the higher refractive index."""

from __future__ import annotations

import numpy as np
from scipy.special import roots_legendre

from forward.support.arrays import distinct

_AZIMUTHS, _HEIGHTS = 120, 40


def reflectance(cosine: np.ndarray, n: float) -> np.ndarray:
    """Of unpolarised light that meets the boundary from inside, at this cosine to the normal."""
    cosine = np.clip(cosine, 1e-300, 1)
    outside = np.sqrt(np.maximum(1 - n**2 + (n * cosine) ** 2, 0))
    across = (n * cosine - outside) / (n * cosine + outside)
    along = (cosine - n * outside) / (cosine + n * outside)
    return (across**2 + along**2) / 2


def reflection(
    normals: np.ndarray, leaving: np.ndarray, flux: np.ndarray, n: float
) -> tuple[np.ndarray, np.ndarray]:
    """Per face: the matrix `(N, N)` from outflow to reflected inflow, and the share `(N,)` let out.

    `leaving` `(faces, N, dim)` are the directions that leave through faces with outward `normals`,
    and `flux` `(faces, N)` their weights in the power. The reflected power is a symmetric matrix
    with exact row sums, so energy is conserved and uniform radiance stays uniform.
    """
    first, kind = distinct(*normals.round(13).T)
    matrices, passed = [], []
    for normal, vectors, weights in zip(normals[first], leaving[first], flux[first], strict=True):
        if len(normal) == 1:
            reflected, links = reflectance(vectors @ normal, n), np.eye(len(vectors))
        else:
            reflected, links = _sample(normal, vectors, n)
        share = 1 - reflected
        if share.any():
            # The critical angle falls between directions: restore the exact total.
            share *= _diffuse_transmittance(n) * weights.sum() / (share @ weights)
        else:
            share[(vectors @ normal).argmax()] = _diffuse_transmittance(n) * len(share) / 2
        share = np.minimum(share, 1)
        matrices.append(_balance(links, (1 - share) * weights) / weights[:, None])
        passed.append(share)
    return np.array(matrices)[kind], np.array(passed)[kind]


def _diffuse_transmittance(n: float) -> float:
    """The share of uniform radiance that gets out, integrated over the smooth outer cosine."""
    x, w = roots_legendre(48)
    outside = (x + 1) / 2
    inside = np.sqrt(1 - (1 - outside**2) / n**2)
    return float((w * outside) @ (1 - reflectance(inside, n)) / n**2)


def _sample(normal: np.ndarray, vectors: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
    """Each direction stands for the part of the hemisphere nearest to it.

    Returns the mean reflectance of each part, and the power that each mirrors into each other.
    """
    angle = ((np.arange(_AZIMUTHS) + 0.5) / _AZIMUTHS - 0.5)[:, None] * np.pi
    height = (np.arange(_HEIGHTS) + 0.5) / _HEIGHTS
    cosine, sideways = np.sqrt(1 - height**2) * np.array([np.cos(angle), np.sin(angle)])
    samples = np.stack(np.broadcast_arrays(cosine, sideways, height), axis=-1)
    lift = np.sqrt(np.maximum(1 - (vectors**2).sum(axis=1), 0))
    frame = np.array([vectors @ normal, vectors @ [-normal[1], normal[0]], lift])
    owner = (samples @ frame).argmax(axis=-1)
    count = len(vectors)
    pair = (owner * count + owner[::-1]).ravel()
    arriving = np.bincount(owner.ravel(), cosine.ravel(), count)
    links = np.bincount(pair, (cosine * reflectance(cosine, n)).ravel(), count**2)
    links = links.reshape(count, count)
    mean = np.divide(links.sum(axis=1), arriving, out=reflectance(frame[0], n), where=arriving > 0)
    return np.minimum(mean, 1), links


def _balance(links: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Scale a symmetric matrix towards the given row sums; what is left goes straight back."""

    def shortfall() -> np.ndarray:
        return sums / np.maximum(links.sum(axis=1), 1e-200)

    for _ in range(40):
        root = np.sqrt(shortfall())
        links = links * root * root[:, None]
    links = links * np.minimum.outer(shortfall(), shortfall())
    return links + np.diag(sums - links.sum(axis=1))

"""Discrete directions of flight, and their weights."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from forward.angles.sphere import sphere_counts, sphere_rule
from forward.support.errors import InputError

_MOST = 1024


class Directions:
    """A quadrature on the unit sphere that holds the opposite of each of its directions.

    `vectors` `(count, dim)` are the components along the mesh's axes, so in 2D they are shorter
    than 1. `weights` `(count,)` sum to 1, and each squared component must average 1/3: otherwise
    thick media would diffuse at the wrong rate.
    """

    def __init__(self, vectors: ArrayLike, weights: ArrayLike) -> None:
        self.vectors = np.array(vectors, dtype=float)
        self.weights = np.array(weights, dtype=float)
        if self.vectors.ndim == 1:
            self.vectors = self.vectors[:, None]
        _check(self.vectors, self.weights)
        self.plus, self.minus = _pairs(self.vectors, self.weights)
        self.vectors.flags.writeable = self.weights.flags.writeable = False

    @classmethod
    def product(cls, levels: int, azimuths: int) -> Directions:
        """2D: `levels` polar angles, each with the same even number of evenly spaced azimuths."""
        _count(levels, "levels", 1)
        _count(azimuths, "azimuths", 2, least=4)
        _count(levels * azimuths, "levels × azimuths", 2)
        return _rings(*_polar_rule(levels), [azimuths] * levels)

    @classmethod
    def paper(cls, count: int, dim: int) -> Directions:
        """The sets of Fu and Tang: Gauss-Legendre in 1D; in 2D, 4, 12, 24, 40, 60, 84, ..."""
        _count(count, "count", 2)
        if dim == 1:
            cosines, weights = roots_legendre(count)
            return cls(cosines, weights / 2)
        levels = round((np.sqrt(1 + 2 * count) - 1) / 2)
        if dim != 2 or 2 * levels * (levels + 1) != count:
            raise InputError(
                f"Got {count} directions for dim={dim}. The paper's sets are for dim 1 or 2, and "
                "in 2D they hold 2N(N+1) directions: choose from 4, 12, 24, 40, 60, 84, ..."
            )
        heights, weights = (part[levels:] for part in roots_legendre(2 * levels))
        return _rings(np.sqrt(1 - heights**2), weights, [4 * (n + 1) for n in range(levels)])

    @property
    def dim(self) -> int:
        """The dimension of the meshes that this set is for."""
        return self.vectors.shape[1]

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Directions({len(self)} in {self.dim}D)"


def choose(directions: int | Directions, dim: int, n: float = 1.0) -> Directions:
    """The user's set, or the default one of that size for a body of refractive index `n`."""
    if isinstance(directions, Directions):
        if directions.dim != dim:
            raise InputError(
                f"Got {directions!r} for a {dim}D mesh. Pass a count, or a set made for {dim}D."
            )
        return directions
    count = _count(directions, "directions", 2, least=4)
    if dim == 1:
        return _slab(count // 2, n)
    if dim == 3:
        counts = sphere_counts(_MOST)
        return Directions(*sphere_rule(min((x for x in counts if x >= count), default=counts[-1])))
    # Ray effects in the plane cost more than polar error, so there are few levels. Each gets
    # azimuths in proportion to its weight, in fours so that x and y are treated alike.
    sines, weights = _polar_rule(1 + sum(count >= least for least in (16, 128, 320)))
    azimuths = [max(4, 4 * int(count * weight / 4 + 0.55)) for weight in weights[:-1]]
    return _rings(sines, weights, [*azimuths, count - sum(azimuths)])


def _slab(half: int, n: float) -> Directions:
    """Gauss points on each range of cosines in which the radiance at the boundary is smooth."""
    refracts = n > 1.0001 and half >= 4
    critical = np.sqrt(1 - n**-2) if refracts else 1.0
    x, w = roots_legendre(half // 2 if refracts else half)
    mu, w = critical * (x + 1) / 2, critical * w / 2
    if refracts:
        # Light that can get out is smooth in its cosine outside, not in the one inside.
        outside, measure = _fine_rule(half)
        measure = measure * outside / np.sqrt(n**2 - 1 + outside**2)
        outside, shares = _gauss_rule(outside, measure, half - half // 2)
        mu = np.r_[mu, np.sqrt(n**2 - 1 + outside**2) / n]
        w = np.r_[w, (1 - critical) * shares]
    return Directions(np.r_[-mu[::-1], mu], np.r_[w[::-1], w] / 2)


def _polar_rule(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points in the sine of the polar angle, which makes flux and diffusion both exact."""
    if levels == 1:
        return np.sqrt([2 / 3]), np.ones(1)
    angles, measure = _fine_rule(levels)
    sines = np.sin(np.pi / 2 * angles)
    return _gauss_rule(sines, measure * sines, levels)


def _fine_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    x, w = roots_legendre(4 * count + 100)
    return (x + 1) / 2, w / 2


def _gauss_rule(x: np.ndarray, measure: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and weights that sum to 1, for a finely sampled measure on [0, 1]."""
    chebyshev = np.polynomial.chebyshev.chebvander(2 * x - 1, count - 1)
    basis = np.linalg.qr(np.sqrt(measure)[:, None] * chebyshev)[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    return nodes, vectors[0] ** 2


def _rings(sines: np.ndarray, weights: np.ndarray, azimuths: list[int]) -> Directions:
    angles = np.concatenate([(np.arange(k) + 0.5) * 2 * np.pi / k for k in azimuths])
    vectors = np.repeat(sines, azimuths)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    return Directions(vectors, np.repeat(weights / azimuths, azimuths))


def _count(value: int, name: str, multiple: int, least: int = 1) -> int:
    if not isinstance(value, Integral) or not least <= value <= _MOST or value % multiple:
        kind = "an even" if multiple == 2 else "a whole"
        raise InputError(f"Got {name}={value!r}. Pass {kind} number from {least} to {_MOST}.")
    return int(value)


def _check(vectors: np.ndarray, weights: np.ndarray) -> None:
    if vectors.ndim != 2 or weights.shape != vectors.shape[:1] or len(weights) > _MOST:
        raise InputError(
            f"Got vectors of shape {vectors.shape} and weights of shape {weights.shape}. "
            f"Expected (count, dim) and (count,), with at most {_MOST} directions."
        )
    if not (np.all(weights > 0) and abs(weights.sum() - 1) < 1e-10):
        raise InputError(f"The weights sum to {weights.sum():g}. Make them positive, with sum 1.")
    lengths = np.linalg.norm(vectors, axis=1)
    moments = vectors.T @ (weights[:, None] * vectors)
    if not (lengths.max() <= 1 + 1e-12 and abs(3 * moments - np.eye(len(moments))).max() < 1e-8):
        raise InputError(
            f"The directions have second moments {moments.round(9).tolist()} and lengths up to "
            f"{lengths.max():g}. Expected 1/3 of the identity, and at most 1: pass the components "
            "of unit vectors from a rule for the whole sphere."
        )


def _pairs(vectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of one direction of each opposite pair, and of its opposite."""
    matches = np.linalg.norm(vectors[:, None] + vectors, axis=2) < 1e-10
    opposite = matches.argmax(axis=1)
    lonely = (matches.sum(axis=1) != 1) | matches.diagonal()
    lonely |= abs(weights - weights[opposite]) > 1e-12
    if lonely.any():
        raise InputError(
            f"Direction {vectors[lonely.argmax()].tolist()} needs exactly one opposite of equal "
            "weight. Use a symmetric set, and merge directions that differ only along z."
        )
    plus = np.flatnonzero(np.arange(len(weights)) > opposite)
    return plus, opposite[plus]

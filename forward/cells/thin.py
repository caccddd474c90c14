"""A diamond scheme that takes over in cells which are both optically thin and skewed.

There the exponentials of different faces nearly coincide, and matching them amplifies light:
energy still balances, but readings are noise. This scheme is a contraction on any convex cell.
In each direction the cell's mean is halfway between the mean inflow and the mean outflow, and
the imbalance across the direction passes through without growing.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.cells.geometry import Geometry


class Thin:
    """The `rows` of a batch of cells in which this scheme has a `share`, from 0 to 1.

    The share falls smoothly as the cell's reduced optical thickness nears `geometry.thin_below`.
    Vectors over directions hold each pair's first direction, then the opposites.
    """

    def __init__(
        self, geometry: Geometry, cells: np.ndarray, coefficients: np.ndarray, modulation: float
    ) -> None:
        mua, mus, g = coefficients
        depth = (mua + mus * (1 - g)) * geometry.width[cells]
        self.rows = np.flatnonzero(depth < geometry.thin_below[cells])
        self.geometry, self.cells = geometry, cells[self.rows]
        mua, self._mus, self._g = coefficients[:, self.rows]
        self._absorption = mua + 1j * modulation if modulation else mua
        limit = geometry.thin_below[self.cells]
        ramp = np.minimum(1.5 * (1 - depth[self.rows] / limit), 1)
        self.share = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)
        self._share_slope = -45 * (ramp * (1 - ramp)) ** 2 * geometry.width[self.cells] / limit

    def __bool__(self) -> bool:
        return bool(self.rows.size)

    def mix(
        self, values: np.ndarray, own: np.ndarray, which: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Blend this scheme's values for its cells `which` into the exponential scheme's."""
        share = self.share[which].reshape(-1, *[1] * (own.ndim - 1))
        return (1 - share) * values + share * own

    def share_slope(self, name: str) -> np.ndarray:
        return self._share_slope * self._extinction_slope(name)

    def _extinction_slope(self, name: str) -> np.ndarray:
        return {"mua": np.ones_like(self._g), "mus": 1 - self._g, "g": -self._mus}[name]

    def _operator(self, diagonal: np.ndarray) -> np.ndarray:
        """The matrix over directions that scales each harmonic by `diagonal` `(cells, 2, N)`."""
        harmonics = self.geometry.harmonics
        shapes = harmonics.on_directions
        return (
            (shapes * diagonal.reshape(len(diagonal), 1, -1))
            @ shapes.T
            * np.tile(harmonics.weights, 2)
        )

    @cached_property
    def _enters(self) -> np.ndarray:
        """Whether a direction enters through a face, `(cells, 2, F, N)`."""
        return self.geometry.signs[self.cells, None] * np.array([1, -1])[:, None, None] > 0

    def _per_pair(self, values: np.ndarray) -> np.ndarray:
        """`(cells, A, B, N)` as matrices `(cells, A N, B N)` that keep the pairs apart."""
        count, rows, columns, pairs = values.shape
        matrix = np.einsum("cabp,pq->capbq", values, np.eye(pairs))
        return matrix.reshape(count, rows * pairs, columns * pairs)

    @cached_property
    def _gather(self) -> np.ndarray:
        """From inflow to its mean in each direction."""
        flux = self._enters * self.geometry.flux[self.cells, None]
        return self._per_pair(flux / flux.sum(axis=2, keepdims=True))

    @cached_property
    def _spread(self) -> np.ndarray:
        """From a value per direction to the faces that it leaves through."""
        return self._per_pair(~self._enters * 1.0).mT

    @cached_property
    def _rate(self) -> np.ndarray:
        """Two over the mean chord of each pair, `(cells, N)` in 1/mm."""
        geometry = self.geometry
        volumes = geometry.mesh.volumes[self.cells, None]
        return geometry.flux[self.cells].sum(axis=1) / (volumes * geometry.harmonics.weights)

    @cached_property
    def _green(self) -> np.ndarray:
        """From a uniform source to the mean radiance."""
        scattering = self._mus[:, None, None] * self.geometry.harmonics.losses(self._g)
        matrix = self._operator(self._absorption[:, None, None] + scattering)
        return np.linalg.inv(matrix + np.tile(self._rate, 2)[..., None] * np.eye(matrix.shape[1]))

    def _green_slope(self, name: str) -> np.ndarray:
        change = self.geometry.harmonics.collision_slope(name, self._mus, self._g)
        return -self._green @ self._operator(change) @ self._green

    @cached_property
    def _drive(self) -> np.ndarray:
        return np.tile(self._rate, 2)[..., None] * self._gather

    @cached_property
    def _tilt(self) -> np.ndarray:
        """How an imbalance across each direction passes from face to face, `(cells, F, F, N)`."""
        geometry, vectors = self.geometry, self.geometry.harmonics.vectors
        flux, signs = geometry.flux[self.cells], geometry.signs[self.cells]
        middles = geometry.mesh.faces.ends[self.cells].mean(axis=2)
        across = (middles - middles[:, :1]) @ np.array([-vectors[:, 1], vectors[:, 0]])
        same = signs[:, :, None] == signs[:, None]
        weights = same * flux[:, None]
        across -= (weights * across[:, None]).sum(axis=2) / weights.sum(axis=2)
        spread = (flux * across**2).sum(axis=1)[:, None, None] / 2
        passing = ~same * across[:, :, None] * (flux * across)[:, None]
        return np.divide(passing, spread, out=np.zeros_like(passing), where=spread > 0)

    @property
    def _fading(self) -> np.ndarray:
        return self._rate + (self._absorption + self._mus * (1 - self._g))[:, None]

    def response(self) -> np.ndarray:
        tilt = self._tilt * (2 * self._rate / self._fading - 1)[:, None, None]
        return self._spread @ (2 * self._green @ self._drive - self._gather) + self._per_pair(tilt)

    def response_slope(self, name: str) -> np.ndarray:
        fading = -2 * self._rate / self._fading**2 * self._extinction_slope(name)[:, None]
        mean = 2 * self._spread @ self._green_slope(name) @ self._drive
        return mean + self._per_pair(self._tilt * fading[:, None, None])

    def fluence(self) -> np.ndarray:
        """From inflow to mean fluence, `(cells, F N)`."""
        return np.tile(self.geometry.harmonics.weights, 2) @ (self._green @ self._drive)

    def emission(
        self, which: np.ndarray, source: np.ndarray, name: str | None = None
    ) -> np.ndarray:
        """The outflow `(count, F N)` of a source's harmonics `(count, 2 N)` in the cells `which`.

        With `name`, its derivative in that coefficient at a fixed source.
        """
        green = self._green if name is None else self._green_slope(name)
        matrix = 2 * self._spread @ green @ self.geometry.harmonics.on_directions
        volumes = self.geometry.mesh.volumes[self.cells[which], None]
        return np.einsum("sfk,sk->sf", matrix[which], source) / volumes

    def deposit(self, which: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Fluence × volume of such a source."""
        harmonics = self.geometry.harmonics
        row = np.tile(harmonics.weights, 2) @ self._green @ harmonics.on_directions
        return np.einsum("sk,sk->s", row[which], source)

    def evaluate(self, which: np.ndarray, points: np.ndarray, inflow: np.ndarray) -> np.ndarray:
        """Even and odd radiance `(points, 2, N, columns)`, linear in each cell of `which`."""
        mesh, cells = self.geometry.mesh, self.cells
        shape = (*self.geometry.signs[cells].shape, -1)
        entering, leaving = inflow.reshape(shape), (self.response() @ inflow).reshape(shape)
        on_faces = np.where(self._enters[..., None], entering[:, None], leaving[:, None])
        normals = (
            mesh.faces.normals[cells]
            * (mesh.faces.areas[cells] / mesh.volumes[cells, None])[..., None]
        )
        gradient = np.einsum("cfd,csfpk->cdspk", normals, on_faces)
        mean = (self._green @ self._drive @ inflow).reshape(gradient[:, 0].shape)
        offsets = points - mesh.centers[cells[which]]
        radiance = mean[which] + np.einsum("cd,cdspk->cspk", offsets, gradient[which])
        return np.einsum("rs,cspk->crpk", [[0.5, 0.5], [0.5, -0.5]], radiance)

    def find(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these rows of the batch are thin, and their places among this scheme's cells."""
        chosen = np.flatnonzero(np.isin(rows, self.rows))
        return chosen, np.searchsorted(self.rows, rows[chosen])

"""What a cell emits when a ray crosses it.

By reciprocity, the power that leaves through one face in one direction is the ray's scattered
light weighted by the cell's solution for the reverse inflow. Both are sums of exponentials, so
the integral along the ray is exact however thick the cell, and what is scattered is conserved.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.cells.basis import Basis
from forward.cells.exponentials import MeanDecay
from forward.cells.modes import divided, dual
from forward.cells.response import Material
from forward.light.rays import Segments
from forward.support.arrays import distinct


def extinction(material: Material, cells: np.ndarray) -> np.ndarray:
    """The rate in 1/mm at which a ray fades in each of the material's `cells`."""
    mua, mus, g = material.coefficients[:, cells]
    rate = mua + mus * material.geometry.harmonics.beam_moments(g, 1)[:, 0]
    return rate + 1j * material.modulation if material.modulation else rate


def extinction_slope(material: Material, cells: np.ndarray, name: str) -> np.ndarray:
    _, mus, g = material.coefficients[:, cells]
    return (name == "mua") + _moment_slopes(material, mus, g, name, 1)[:, 0]


def _moment_slopes(
    material: Material, mus: np.ndarray, g: np.ndarray, name: str, count: int | None = None
) -> np.ndarray:
    """The derivative of mus × the beam's Legendre moments, `(cells, count)`."""
    moments = material.geometry.harmonics.beam_moments(g, count, slope=name == "g")
    return moments * {"mua": 0, "mus": 1, "g": mus[:, None]}[name]


class FirstScatter:
    """A batch of `segments`, each with unit power at its start, in the cells `which` of `basis`."""

    def __init__(
        self,
        material: Material,
        basis: Basis,
        which: np.ndarray,
        segments: Segments,
        rate: np.ndarray,
    ) -> None:
        self.material, self.basis, self.which = material, basis, which
        self.segments, self.rate = segments, rate
        geometry, cells = basis.geometry, basis.cells[which]
        self._lengths, self._even, self._odd = (part[which] for part in basis.modes)
        self._length = segments.length[:, None, None]
        stop = segments.start + segments.length[:, None] * segments.direction
        self._enter, self._leave = (
            np.maximum(geometry.depth(cells, point), 0)[..., None] / self._lengths
            for point in (segments.start, stop)
        )
        self._decay = MeanDecay(self._enter, self._leave + rate[:, None, None] * self._length)
        self._shift = self._at_entry(basis.matched.value, np.exp(-self._enter))
        self._overlap = self._length * self._decay.value + self.path[:, None, None] * self._shift
        first, kind = distinct(*segments.direction.T)
        self._lobes = geometry.harmonics.beam_lobes(segments.direction[first])[kind]
        self._moments = (basis.mus[:, None] * geometry.harmonics.beam_moments(basis.g))[which]
        self._reverse, self._ahead = self._couple(self._moments)
        self._weighted = (self._reverse * self._overlap).reshape(len(which), -1, 1)
        self._flux = geometry.flux[cells].reshape(len(which), -1)

    def _at_entry(self, on_faces: np.ndarray, at_start: np.ndarray) -> np.ndarray:
        """A face's mean less the value at the start, for segments that start on the boundary.

        The cell's solution meets the boundary condition only as a mean over the face. In a thick
        cell a ray scatters so near the face that it would see that mismatch and little else.
        """
        entry = self.segments.entry
        return (on_faces[self.which, :, entry] - at_start) * (entry >= 0)[:, None, None]

    def _source(self, moments: np.ndarray) -> list[np.ndarray]:
        """The scattered light's even and odd harmonics, each `(segments, N)`."""
        return [np.einsum("sl,slk->sk", moments[:, k::2], self._lobes[:, k::2]) for k in (0, 1)]

    def _couple(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scattered light's product with each mode reversed, and with the mode itself."""
        even, odd = (
            np.einsum("sajk,sk->saj", part, source)
            for part, source in zip((self._even, self._odd), self._source(moments), strict=True)
        )
        return even - odd, even + odd

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.basis.inflow)[self.which]

    @cached_property
    def _exponential(self) -> np.ndarray:
        return (self._inverse @ self._weighted)[..., 0] / self._flux

    @cached_property
    def _fade(self) -> MeanDecay:
        depth = self.rate * self.segments.length
        return MeanDecay(0 * depth, depth)

    @property
    def path(self) -> np.ndarray:
        """Fluence × volume `(segments,)` of the unscattered light."""
        return self.segments.length * self._fade.value

    def _uniform(self, moments: np.ndarray, path: np.ndarray) -> np.ndarray:
        """The source as the thin-cell scheme takes it: summed over the cell."""
        return np.concatenate(self._source(moments), axis=1) * path[:, None]

    def emission(self) -> np.ndarray:
        """The radiance that leaves the cell, `(segments, F N)`."""
        emission = self._exponential.copy()
        if thin := self.basis.thin:
            rows, own = thin.find(self.which)
            source = self._uniform(self._moments, self.path)[rows]
            emission[rows] = thin.mix(emission[rows], thin.emission(own, source), own)
        return emission

    def deposit(self) -> np.ndarray:
        """Fluence × volume `(segments,)` of the light that the ray scatters, until it leaves."""
        basis = self.basis
        uniform = basis.expand(np.ones((len(basis.cells), basis.size, 1)))[self.which]
        leaving = (uniform * self._weighted).sum(axis=(1, 2))
        deposit = (self._moments[:, 0] * self.path - leaving) / basis.absorption[self.which]
        if thin := basis.thin:
            rows, own = thin.find(self.which)
            source = self._uniform(self._moments, self.path)[rows]
            deposit[rows] = thin.mix(deposit[rows], thin.deposit(own, source), own)
        return deposit

    def emission_slope(self, name: str, rate_slope: np.ndarray) -> np.ndarray:
        """The derivative of `emission` in the named coefficient of the segment's cell."""
        basis, which, decay = self.basis, self.which, self._decay
        variation = basis.vary(name)
        moments = _moment_slopes(self.material, basis.mus, basis.g, name)[which]
        mirrored = np.einsum("saji,sai->saj", variation.across[which], self._ahead)
        slope = (self._couple(moments)[0] + mirrored) * self._overlap
        slope += self._reverse * decay.by_stop * self._length**2 * rate_slope[:, None, None]
        path_slope = self.segments.length**2 * self._fade.by_stop * rate_slope
        slope += self._reverse * self._shift * path_slope[:, None, None]
        on_faces = basis.matched.stretch(basis.matched.stop)
        stretch = self._at_entry(on_faces, self._enter * np.exp(-self._enter))
        stretch = self._length * decay.stretch(self._leave) + self.path[:, None, None] * stretch
        quotients = divided(self._lengths, self._overlap, stretch)
        slope += np.einsum("saji,sai->saj", quotients * variation.within[which], self._reverse)
        moved = basis.trace_slopes(variation)[0][which] @ (self._inverse @ self._weighted)
        slope = (self._inverse @ (slope.reshape(moved.shape) - moved))[..., 0] / self._flux
        if thin := basis.thin:
            rows, own = thin.find(which)
            source = self._uniform(self._moments, self.path)[rows]
            change = self._uniform(moments, self.path) + self._uniform(self._moments, path_slope)
            linear = thin.emission(own, change[rows]) + thin.emission(own, source, name)
            handed_over = thin.emission(own, source) - self._exponential[rows]
            slope[rows] = thin.mix(slope[rows], linear, own)
            slope[rows] += thin.share_slope(name)[own, None] * handed_over
        return slope

    def slab_radiance(self, points: np.ndarray) -> np.ndarray:
        """Even and odd radiance `(segments, 2, N)` that it scatters to one point each, in 1D.

        It is the infinite medium's, less the cell's solution that cancels its inflow.
        """
        basis, which, segments = self.basis, self.which, self.segments
        collision = basis.collision[which][:, None]
        strength = sum(
            dual(part, collision[:, :, k], source[:, None, None])[:, :, 0]
            for k, (part, source) in enumerate(
                zip((self._even, self._odd), self._source(self._moments), strict=True)
            )
        ) / (2 * self._lengths)
        # Family a carries light along its axis: from the ray's start if the two agree, and
        # otherwise back from the ray's end.
        along = np.einsum("sad,sd->sa", basis.geometry.axes[basis.cells[which]], segments.direction)
        along, rate = (along > 0)[..., None], self.rate[:, None, None]
        parts = [part[which] for part in basis.parts]

        def free(distance: np.ndarray) -> list[np.ndarray]:
            span = np.where(along, distance, self._length - distance)
            far = np.where(along, 0, rate * self._length) + span / self._lengths
            weights = strength * span * MeanDecay(far, rate * distance + 0 * far).value
            return [np.einsum("saj,sajp->sp", weights, part) for part in parts]

        signs = basis.geometry.signs[basis.cells[which]]
        inflow = []
        for face in range(2):
            even, odd = free(np.where(along[:, face, None], 0, self._length))
            inflow.append(even + signs[:, face] * odd)
        weights = self._inverse.mT @ np.concatenate(inflow, axis=1)[..., None]
        bound = basis.evaluate(which, points, weights)[..., 0]
        return np.stack(free(abs(points - segments.start)[..., None]), axis=1) - bound

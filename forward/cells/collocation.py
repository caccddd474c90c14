"""The collocation of Fu and Tang in 2D: N decaying modes along each of four axes, matched on the
faces. It gives a stiffness too, but not a symmetric one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from forward.cells.collision import Collision
from forward.cells.element import Element
from forward.cells.modes import Modes
from forward.cells.profiles import mean_decay
from forward.cells.shapes import Shapes
from forward.mesh import Mesh
from forward.support.doubts import Doubt
from forward.support.dual import Dual, join
from forward.support.errors import InputError

_COMPASS = np.array([[0.0, 1.0], [-1.0, 0.0], [0.0, -1.0], [1.0, 0.0]])
# The modes become dependent as absorption vanishes. They are built with at least this optical
# thickness, and this (κ × width)² of the slowest; what that absorbs is then given back.
_THINNEST, _SLOWEST = 1e-4, 1e-5
# The paper's modes grow outside the box through a cell's face midpoints: at most by e to this.
_MOST_GROWTH = 2.0
_MOST_GAIN = 2.0


class Collocation(Element):
    """Family a of a cell's modes decays along `axes[:, a]`: the inward normal of face a, or with
    `basis="xy"` the nearest of ±x and ±y. Neighbours agree as `matching` says."""

    def __init__(self, shapes: Shapes, collision: Collision, basis: str, matching: str) -> None:
        super().__init__(shapes, collision)
        self._basis = basis
        self._axes = -shapes.normals
        lines = shapes.lines
        if basis == "xy":
            roles = _roles(shapes.offsets)[0]
            self._axes = _COMPASS[roles]
            lines = roles % 2
        thickness = (collision.reduced - collision.mua).value * shapes.widths
        slow = _SLOWEST * np.maximum(thickness, 0.1) / (3 * (1 + thickness) ** 2)
        least = np.maximum(_THINNEST - thickness, slow) / shapes.widths
        self._lift = np.maximum(least - collision.mua.value, 0)[:, None]
        lifted = copy(collision)
        lifted.even = collision.even + self._lift
        lifted.kinds = np.where(self._lift[:, 0], -1 - np.arange(len(least)), collision.kinds)
        self._modes = Modes(lifted, self._axes, lines)

        # How deep the two ends of face b lie along axis a, `(2, b, C, a, 1)`.
        half = shapes.normals[..., ::-1] * [-0.5, 0.5] * shapes.areas[..., None]
        middle, reach = (np.einsum("cad,cbd->bca", self._axes, x) for x in (shapes.offsets, half))
        ends = np.stack([middle - reach, middle + reach])[..., None]
        self._matched = ends if matching == "average" else middle[None, ..., None].repeat(2, 0)
        self._anchor = self._matched.min(axis=(0, 1))
        # By the divergence theorem, a mode's cell mean is a weighted sum of its face means.
        self._ends = ends
        self._outflux = np.einsum("cad,cbd->bca", self._axes, shapes.gradients)[..., None]
        if basis == "xy" and matching == "midpoint":
            # These modes blow up beyond the midpoints, so average over the box through them.
            face = np.arange(4)[:, None, None]
            sides = 1.0 * (face == middle.argmax(axis=0)) - (face == middle.argmin(axis=0))
            self._ends = self._matched
            self._outflux = (sides / np.ptp(middle, axis=0))[..., None]

    def _functions(self, rates: np.ndarray) -> np.ndarray:
        """Each mode's decay on the four faces, the same times κ, and its mean over the cell."""
        rate = np.sqrt(rates)
        matched = mean_decay(*((self._matched - self._anchor) * rate))
        mean = -(self._outflux * mean_decay(*((self._ends - self._anchor) * rate))).sum(0) / rate
        return np.concatenate([matched, matched * rate, mean[None]])

    def _traces(self) -> tuple[Dual, Dual, Dual]:
        """From the modes' strengths `(C, 4 N)` to the faces' values, their outflow, and the
        mean."""
        modes = self._modes
        count = len(self._axes)
        even = modes.shapes @ modes.operators(self._functions, np.zeros(1))
        odd = self.collision.resist[:, None, :, None] * (modes.streaming @ even[4:8])
        outward = -self.shapes.areas[..., None, None] * modes.streaming.mT
        outflow = outward.swapaxes(0, 1)[:, :, None] @ odd

        def rows(blocks: np.ndarray) -> np.ndarray:
            return blocks.transpose(1, 0, 3, 2, 4).reshape(count, -1, 4 * blocks.shape[-1])

        return even[:4].map(rows), outflow.map(rows), even[8:].map(rows)

    def energy(self, sizes: Sequence[int]) -> Dual:
        """The matrix that leaves the paper's stiffness and cell mean once the mean is eliminated.

        A source inside the cell meets the symmetric element's own block on that mean.
        """
        size = self.collision.size
        values, outflow, mean = self._traces()
        solved = values.mT.solve(join([-outflow, mean], axis=1).mT).mT
        stiffness = solved[:, :-size]
        mean = solved[:, -size:]
        stiffness -= (self._lift * self.shapes.volumes[:, None])[..., None] * (mean.mT @ mean)
        self.doubts = tuple(self._amplification(stiffness.value))
        own = super().energy([size, 0, 0, 0, 0])
        coupling = own @ mean
        upper = join([own, -coupling], axis=2)
        lower = join([-coupling.mT, stiffness + mean.mT @ coupling], axis=2)
        kept = np.flatnonzero(np.arange(size) < np.array(sizes)[:, None])
        return join([upper, lower], axis=1)[:, kept[:, None], kept]

    def _amplification(self, stiffness: np.ndarray) -> Iterator[Doubt]:
        """Energy can balance while light is amplified, so this scheme needs its own check."""
        harmonics = self.collision.harmonics
        skewed = self.shapes.skews > 1e-20
        if self.collision.size < len(harmonics) or not skewed.any():
            return
        flux = self.shapes.areas[skewed, :, None] * abs(harmonics.cosines(self._axes[skewed]))
        root = np.sqrt(flux).reshape(len(flux), -1, 1)
        to_pairs = np.kron(np.eye(4), harmonics.orthogonal[0]) / root
        scaled = to_pairs @ stiffness[skewed] @ to_pairs.mT
        one = np.eye(stiffness.shape[1])
        gain = np.linalg.norm(np.linalg.solve(one + scaled, one - scaled), 2, axis=(1, 2)).max()
        if gain > _MOST_GAIN:
            yield Doubt(
                "amplifying cells",
                f'basis="{self._basis}" with collocation amplifies light in thin, skewed cells, so '
                "the solution may be far off. Use the default basis and matching.",
            )

    def radiance(
        self, slots: np.ndarray, rows: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        modes = self._modes
        values = self._traces()[0].value
        strengths = np.linalg.solve(values, slots[:, 1:].reshape(*values.shape[:2], -1))
        rate = np.sqrt(modes.rates[rows])
        growth = (self._anchor[rows] - self._axes[rows] @ offsets[..., None]) * rate
        decay = np.exp(np.where(growth.real > _MOST_GROWTH, _MOST_GROWTH, growth))
        terms = decay[..., None] * strengths.reshape(slots[:, 1:].shape)[rows]
        odd = ((modes.streaming @ modes.shapes)[rows] @ (rate[..., None] * terms)).sum(axis=1)
        resist = self.collision.resist.value[rows, :, None]
        return (modes.shapes[rows] @ terms).sum(axis=1), resist * odd


def _roles(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the compass's axes starts at each face, and which cells have no such order."""
    owner = np.einsum("ad,cbd->cab", _COMPASS, offsets).argmin(axis=2)
    return np.argsort(owner, axis=1), (np.sort(owner, axis=1) != np.arange(4)).any(axis=1)


def check_cartesian(mesh: Mesh, beams: bool) -> None:
    """Refuse meshes on which the paper's axes give wrong readings."""
    faces = mesh.faces
    roles, turned = _roles(faces.centers)
    one, other = roles.ravel()[faces.pairs].T
    turned[faces.neighbours[other != (one + 2) % 4]] = True
    slanted = (_COMPASS[roles] * faces.normals).sum(axis=2) > 1e-9 - 1
    slanted &= beams | ~faces.shared
    if turned.any() or slanted.any():
        raise InputError(
            'basis="xy" needs cells that each have a left, right, top and bottom face, and a '
            "boundary along x and y; with collimated light, every face along them. This mesh has "
            f"{slanted.sum()} such faces slanted, and {turned.sum()} cells turned. "
            'Use basis="normal".'
        )

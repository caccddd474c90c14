"""How a cell answers light that changes in time, with the shapes of its field frozen.

Light that varies as exp(s t) adds s n / c to the absorption. With δ for what that exceeds its value
at the rate s₀ of the shapes, a cell's matrix is

    K(s₀) + δ M − δ N / (1 + τ δ).

The mass M is the energy's slope by the rates of the even harmonics. The inertia N is minus that by
the rates of the odd ones, whose currents follow with the lag τ: a transport mean free path. Both
are sums of squares, so the cell makes no energy at any frequency.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forward.cells.clear import ClearElement
from forward.cells.collision import Collision
from forward.cells.condensed import Condensed, ElementRule
from forward.cells.element import Element, mode_energies
from forward.cells.groups import Group
from forward.support.dual import Dual, join


def lags(rule: ElementRule, coefficients: np.ndarray) -> np.ndarray:
    """τ `(cells,)` in mm, for `coefficients` `(3, cells)`: that of the slowest odd harmonic."""
    mua, mus, g = coefficients
    return 1 / (np.real(rule.modulation) + mua + mus * (1 - np.maximum(g, 0)))


def bubble_count(group: Group, pairs: int) -> int:
    """How many shapes a cell's field has that vanish on its shared faces.

    One for each terminal will do where light scatters. On the wall of a clear cell, each of the
    `pairs` of directions must be free: frozen, they would stiffen the cell against slow light.
    """
    if group.walls and all(size == pairs for size in group.slots):
        return (1 + group.walls) * group.inner
    return 1 + group.walls


class Frozen(Condensed):
    """Its `matrix` `(C, 2 × size, size)` is M above N, on the rows of `Condensed` and then on the
    strengths of the bubbles. Those have unit energy at s₀, where nothing else is coupled to them.
    """

    def __init__(
        self, rule: ElementRule, group: Group, coefficients: np.ndarray, names: Sequence[str] = ()
    ) -> None:
        super().__init__(rule, group, coefficients)
        collision = _by_parity(rule.collision(group.cells, group.inner, coefficients, 2 * ["mua"]))
        element = (ClearElement if group.clear else _Passive)(self.element.shapes, collision)
        mass, softening = element.energy(group.slots).slopes

        inside = np.concatenate([self.extension, bubbles(self)], axis=2)
        on_faces = np.eye(sum(group.sizes), inside.shape[2])
        shapes = np.hstack([inside, np.broadcast_to(on_faces, (len(inside), *on_faces.shape))])
        self.matrix = Dual(np.hstack([shapes.mT @ x @ shapes for x in (mass, -softening)]))


def bubbles(batch: Condensed) -> np.ndarray:
    """Their values `(C, inner unknowns, bubbles)` on the mean and the walls."""
    group = batch.group
    count = bubble_count(group, len(batch.element.collision.harmonics))
    energy = batch.inner_energy
    shapes = batch.extension[..., sum(group.sizes) :]
    if count > shapes.shape[2]:
        shapes = np.eye(count)
    return shapes @ np.linalg.inv(np.linalg.cholesky(shapes.mT @ energy @ shapes)).mT


def _by_parity(collision: Collision) -> Collision:
    """From two slopes by mua to one through the even harmonics and one through the odd."""

    def only(dual: Dual, *kept: bool) -> Dual:
        return Dual(dual.value, (x * own for x, own in zip(dual.slopes, kept, strict=True)))

    collision.even = only(collision.even, True, False)
    collision.resist = only(collision.resist, False, True)
    collision.mua = only(collision.mua, False, False)
    collision.reduced = only(collision.reduced, False, False)
    return collision


class _Passive(Element):
    """The element in a form whose slopes are sums of squares. Only those slopes are of use.

    The isotropy term takes a share w from the energy O of the slowest mode, and subtracting it
    would leave a negative mass. Here that mode's amplitude is scaled by √(1 − w) instead. O acts on
    the linear function alone, and O + Q on the rest: on a box, that is the same energy. The rest's
    mass is scaled too. It hardly moves slow light, and would dim the first light along the axes.
    """

    def face_terms(self) -> tuple[np.ndarray, Dual]:
        shapes = self.shapes
        modes = self.modes
        weight = self.isotropy_weight()
        both = mode_energies(modes, shapes.depths)
        odd = both[0]
        excess = both[1]

        slowest = modes.rates.argmin(axis=2)[..., None, None]
        projector = np.take_along_axis(modes.shapes, slowest, 3)
        projector = projector * np.take_along_axis(modes.expand, slowest, 2)
        lost = 1 - np.sqrt(1 - weight.value)
        scale = np.eye(self.collision.size) - lost[..., None, None] * projector
        resist = self.collision.resist[:, :1]
        even = odd + excess - (4.5 * weight * resist)[..., None, None] * self.pressure()
        mass, softening = even.slopes
        even = Dual(even.value, (scale.mT @ mass @ scale, softening))
        parts = np.hstack([shapes.linear, shapes.step - shapes.linear])
        return parts, join([scale.mT @ odd @ scale, even], axis=1)

"""Layers joined by Fresnel's laws, and the light in them at some lateral wave numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forward.layers.modes import LayerModes, Material, integrated_decay
from forward.layers.ordinates import Ordinates

TOP, BOTTOM = 0, 1


class Amplitudes(NamedTuple):
    """The light in one layer: the amplitudes `(Q, N)` of the modes that start at its top, and of
    those that start at its bottom."""

    down: np.ndarray
    up: np.ndarray


class Stack:
    """Layers of these `materials` and `thicknesses` in mm, at Q `wave_numbers` in 1/mm."""

    def __init__(
        self,
        ordinates: Ordinates,
        materials: Sequence[Material],
        thicknesses: np.ndarray,
        wave_numbers: np.ndarray,
    ) -> None:
        self.ordinates = ordinates
        self.thicknesses = thicknesses
        modes = {x: LayerModes(ordinates.within(x.n), x, wave_numbers) for x in set(materials)}
        self.modes = [modes[material] for material in materials]
        self._sweeps: dict[int, _Sweep] = {}

    def lit(self, side: int, light: str) -> list[Amplitudes]:
        """Each layer's light, from a unit power of "collimated" or "diffuse" `light` on a side."""
        return self._fields(side, self.ordinates.inflow(self._index(side), light))

    def seen(self, side: int) -> list[Amplitudes]:
        """The adjoint of `escaped`: by reciprocity, the light of a uniform radiance outside."""
        return self._fields(side, self.ordinates.escape(self._index(side)))

    def escaped(self, fields: Sequence[Amplitudes], side: int) -> np.ndarray:
        """`(Q,)`, the power that leaves through a side."""
        layer = -side
        modes = self.modes[layer]
        near, far = fields[layer][::-1] if side == BOTTOM else fields[layer]
        escape = self.ordinates.escape(self._index(side))
        arriving = far * modes.decay(self.thicknesses[layer])
        return ((escape @ modes.against) * near + (escape @ modes.along) * arriving).sum(axis=1)

    def paths(self, fields: Sequence[Amplitudes]) -> np.ndarray:
        """`(Q, layers)`, the fluence integrated over each layer's depth."""
        paths = []
        for modes, thickness, field in zip(self.modes, self.thicknesses, fields, strict=True):
            each = modes.fluence * integrated_decay(modes.rates, thickness)
            paths.append((each * (field.down + field.up)).sum(axis=1))
        return np.stack(paths, axis=1)

    def fluence(self, fields: Sequence[Amplitudes], layer: int, depths: np.ndarray) -> np.ndarray:
        """`(Q, depths)`, at `depths` below the top of a `layer`."""
        modes = self.modes[layer]
        amplitudes = fields[layer].down * modes.decay(depths)
        amplitudes += fields[layer].up * modes.decay(self.thicknesses[layer] - depths)
        return (amplitudes * modes.fluence).sum(axis=2).T

    def slopes(self, lit: Sequence[Amplitudes], seen: Sequence[Amplitudes]) -> np.ndarray:
        """`(Q, 3, layers)`, the slopes of an escaping power by each layer's mua, mus and g.

        With e and o of the light, and e* and o* of its adjoint, each is
        −∫ (e* δE e − o* δO o) dz / 2.
        """
        slopes = []
        for modes, thickness, x, y in zip(self.modes, self.thicknesses, seen, lit, strict=True):
            same, opposite = modes.overlaps(thickness)
            same = same * (_outer(x.down, y.down) + _outer(x.up, y.up))
            opposite = opposite * (_outer(x.down, y.up) + _outer(x.up, y.down))
            on_even, on_odd = modes.changes
            gained = np.einsum("pqij,qij->qp", on_odd, same - opposite)
            lost = np.einsum("pqij,qij->qp", on_even, same + opposite)
            slopes.append((gained - lost) / 2)
        return np.stack(slopes, axis=2)

    def _index(self, side: int) -> float:
        return self.modes[-side].material.n

    def _fields(self, side: int, inflow: np.ndarray) -> list[Amplitudes]:
        away = slice(None, None, -1 if side == BOTTOM else 1)
        if side not in self._sweeps:
            self._sweeps[side] = _Sweep(self.ordinates, self.modes[away], self.thicknesses[away])
        return [Amplitudes(*pair[away]) for pair in self._sweeps[side].amplitudes(inflow)][away]


class _Sweep:
    """The stack as light from above meets it, eliminated from the bottom upwards.

    Only decaying exponentials are multiplied, so light that is faint keeps all its digits.
    """

    def __init__(
        self, ordinates: Ordinates, layers: Sequence[LayerModes], thicknesses: np.ndarray
    ) -> None:
        indices = [ordinates.outside, *(modes.material.n for modes in layers)]
        last = layers[-1]
        # From the light that goes down at a layer's bottom to that which comes back up.
        returned = np.diag(ordinates.reflectance(last.material.n, ordinates.outside))
        self._steps: list[tuple[np.ndarray, ...]] = []
        for k in reversed(range(len(layers))):
            modes = layers[k]
            along = modes.along
            against = modes.against
            decay = modes.decay(thicknesses[k])
            # From the amplitudes of the modes that go down to those of the modes that go up.
            echo = np.zeros(along.shape)
            if np.isfinite(thicknesses[k]):
                echo = np.linalg.solve(along - returned @ against, returned @ along - against)
                echo = echo * decay[:, None, :]
            at_top = decay[:, :, None] * echo
            rising = against + along @ at_top
            mirror = ordinates.reflectance(indices[k + 1], indices[k])
            # From the light that crosses the layer's top to the amplitudes that go down.
            admit = np.linalg.inv(along + against @ at_top - mirror[:, None] * rising)
            self._steps.insert(0, (admit, echo, decay, along, against, 1 - mirror))
            if k:
                returned = rising @ admit
            if k and indices[k] != indices[k + 1]:
                returned = _through(returned, ordinates.reflectance(indices[k], indices[k + 1]))

    def amplitudes(self, inflow: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the modes that go down and up in each layer, for an `inflow` `(N,)` that is inside."""
        found: list[tuple[np.ndarray, np.ndarray]] = []
        falling = inflow[None]
        for admit, echo, decay, along, against, passed in self._steps:
            crossing = _resized(falling, len(passed)) * passed if found else falling
            down = _times(admit, crossing)
            up = _times(echo, down)
            falling = _times(along, decay * down) + _times(against, up)
            found.append((down, up))
        return found


def _through(inner: np.ndarray, mirror: np.ndarray) -> np.ndarray:
    """A reflection `(Q, M, M)` as it is seen from above a step that reflects `mirror` `(N,)`."""
    shared = min(inner.shape[1], len(mirror))
    passed = 1 - mirror[:shared]
    outer = np.zeros((len(inner), len(mirror), len(mirror)), inner.dtype)
    outer[:, :shared, :shared] = passed[:, None] * inner[:, :shared, :shared] * passed
    return outer + np.diag(mirror)


def _resized(light: np.ndarray, count: int) -> np.ndarray:
    """`(Q, count)`: without the unknowns that a layer lacks, and with zeros for those it adds."""
    return np.pad(light[:, :count], [(0, 0), (0, max(count - light.shape[1], 0))])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, :, None] * second[:, None, :]

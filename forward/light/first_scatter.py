"""What a ray scatters in a cell, as a load on its slots.

A ray's load on a cell is its scattered light integrated against the cell's own field, for each
unknown in turn. Both are sums of exponentials, so this is exact however thick the cell, and what
is scattered is conserved.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from forward.cells.collision import Collision
from forward.cells.condensed import Condensed
from forward.cells.element import Element
from forward.cells.modes import STEP
from forward.cells.profiles import (
    Sample,
    along_ray,
    at_point,
    decay_moment,
    mean_decay,
    profiles,
    through_zero,
)
from forward.light.rays import Segments
from forward.support.arrays import distinct
from forward.support.dual import Dual, join


def extinction(collision: Collision) -> Dual:
    """The rate `(C,)` in 1/mm at which a ray fades."""
    scattered = collision.harmonics.beam_moments(collision.g)[:, 0]
    return collision.absorption + collision.mus * scattered


def _sources(collision: Collision, rows: np.ndarray, directions: np.ndarray) -> list[Dual]:
    """What unit rays scatter per mm: its even harmonics, and its odd ones times C⁻¹, as rows."""
    harmonics = collision.harmonics
    first, kind = distinct(*directions.T)
    lobes = harmonics.beam_lobes(directions[first])[kind]
    moments = (collision.mus[:, None] * harmonics.beam_moments(collision.g))[rows, None]
    resist = collision.resist[rows, None]
    even = moments[..., ::2] @ lobes[:, ::2, : collision.size]
    return [even, (moments[..., 1::2] @ lobes[:, 1::2, : resist.value.shape[2]]) * resist]


def first_scatter(batch: Condensed, rows: np.ndarray, segments: Segments) -> Dual:
    """The loads `(segments, slots, N)` of unit rays in the cells `rows` of a batch."""
    element = batch.element
    shapes, modes = element.shapes, element.modes
    length = segments.length[:, None, None]
    even, odd = (x * length for x in _sources(element.collision, rows, segments.direction))
    depth = extinction(element.collision)[rows, None, None] * length
    depths, gradients = shapes.depths[rows, :, None], shapes.gradients[rows]
    begin, travel = segments.offset[..., None], length * segments.direction[..., None]
    start, stop = (shapes.normals[rows] @ x / depths for x in (begin, begin + travel))
    # The field meets a wall's condition only as its mean over that face. In a thick cell a ray
    # scatters so near its start that it would see that mismatch and little else. So from a wall,
    # the even field is shifted to start at the face's mean.
    entry = (batch.group.faces[rows] == segments.entry[:, None])[..., None]
    shifted = entry.any(axis=1, keepdims=True)
    # For the odd field, the faces beside that wall are left out: their terms average 0 over it.
    facing = shapes.normals[rows] @ (shapes.normals[rows].mT @ entry)
    facing = np.where(shifted, facing**2, 1)

    def weights(rates: np.ndarray, depth: np.ndarray) -> np.ndarray:
        def sampled(z: np.ndarray) -> np.ndarray:
            ray = along_ray(z, start, stop, depth)
            pairs = zip(ray, at_point(z, start), strict=True)
            moved = Sample(*(along - shifted * ray.total * at for along, at in pairs))
            return profiles(z, moved, ray, element.shares[rows])

        return through_zero(sampled, rates * depths**2)

    def by_depth(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        step = STEP * (1 + abs(depth.value))
        return (function(depth.value + step) - function(depth.value - step)) / (2 * step)

    operators = modes.operators(lambda rates: weights(rates, depth.value), 1 / depths**2, rows)
    if depth.slopes:
        fading = by_depth(partial(weights, modes.rates[rows]))
        fading = fading[..., None] * np.eye(element.collision.size)
        operators += Dual(0 * fading, (fading * slope[..., None] for slope in depth.slopes))
    mean = mean_decay(0 * depth.value, depth.value)
    total = depth.chain(mean, lambda: -decay_moment(depth.value))
    moment = depth.chain(decay_moment(depth.value), lambda: by_depth(decay_moment))

    on_even = even[:, None] @ modes.shapes[rows]
    on_odd = odd[:, None] @ modes.streaming[rows] @ modes.shapes[rows]
    on_odd *= (facing / depths)[..., None]
    both = ((on_even @ operators[:2] + on_odd @ operators[2:]) @ modes.expand[rows])[..., 0, :]
    linear, rest = both[0], both[1]
    load = shapes.linear[rows].mT @ (linear - rest) + shapes.step.T @ rest
    along = total * (entry + ~shifted * (gradients @ begin)) + moment * (gradients @ travel)
    on_faces = along * even + total * (gradients @ (odd[:, None] @ element.streaming)[:, :, 0])
    return load + join([total * ~shifted * even, on_faces], axis=1)


def slab_scatter(
    element: Element, rows: np.ndarray, segments: Segments, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a unit ray adds at one point each in 1D, to the field that has its cell's slots.

    Returns even and odd harmonics `(segments, any)`, and the unscattered fluence `(segments,)`.
    """
    modes, half = element.modes, segments.length[:, None] / 2
    sense = element.shapes.normals[rows, 0] * segments.direction
    streaming = modes.streaming[rows, 0] * sense[..., None]
    resist = element.collision.resist.value[rows]
    rate = extinction(element.collision).value[rows, None]
    even, odd = (x.value[:, 0] for x in _sources(element.collision, rows, segments.direction))
    source = even + rate * np.einsum("so,son->sn", odd, streaming)
    diffusion = (streaming.mT * resist[:, None]) @ streaming
    strength = (modes.expand[rows, 0] @ np.linalg.solve(diffusion, source[..., None]))[..., 0]
    t, a = offsets * segments.direction / half, rate * half

    def bubble(z: np.ndarray) -> np.ndarray:
        """The infinite medium's field and its slope, less the cell's with the same slots."""

        def free(t: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
            behind = (1 + t) * mean_decay(z * (1 + t) + 0 * a, a * (1 + t) + 0 * z)
            ahead = (1 - t) * mean_decay(a * (1 + t) + 0 * z, 2 * a + z * (1 - t))
            return (behind + ahead) / (2 * z), (ahead - behind) / 2

        (first, entering), (last, leaving), (value, slope) = free(-1), free(1), free(t)
        mean = (mean_decay(0 * a, 2 * a) + (leaving - entering) / 2) / z**2
        rising, falling, sinh = np.exp(z * (t - 1)), np.exp(-z * (t + 1)), -np.expm1(-2 * z)
        tilt = (last - first) / (2 * sinh)
        bend = ((last + first) / 2 - mean) / (2 - sinh - sinh / z)
        value -= mean + tilt * (rising - falling) + bend * (rising + falling - sinh / z)
        slope -= z * (tilt * (rising + falling) + bend * (rising - falling))
        return np.stack([value, slope])

    found = strength * through_zero(bubble, modes.rates[rows, 0] * half**2)
    value, slope = (modes.shapes[rows, 0] @ found[..., None])[..., 0]
    direct = np.exp(-a * (1 + t))
    streamed = np.einsum("son,sn->so", streaming, slope)
    return value * half**2, odd * direct - resist * half * streamed, direct[:, 0]

"""A flat layout laid onto a curved surface, as a cap is pulled over a head."""

import numpy as np
from scipy.spatial.distance import cdist

from otrecon.anatomy.surface import Surface

# The weights of a miss in mm, where that of a link's length is 1: of the distance between other
# neighbours, which keeps the layout from folding, and of an anchor's place.
_NEIGHBOUR = 0.15
_ANCHOR = 0.05
_STEPS = 15


def wrap(
    surface: Surface, layout: np.ndarray, flat: np.ndarray, targets: np.ndarray, links: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where the `layout` `(count, 2)` lands, and where its anchors do, each `(count, 3)`.

    Args:
        flat, targets: the anchors in the layout `(anchors, 2)`, and their aims `(anchors, 3)`.
        links: `(count, 2)`, the indices of the points whose distances are to be kept.
    """
    plane = np.vstack([layout, flat])
    anchors = np.arange(len(layout), len(plane))
    lengths = cdist(plane, plane)
    weights = _NEIGHBOUR * (lengths <= 1.5 * lengths[tuple(links.T)].max())
    # Patches that lie far apart, and anchors beyond them, still hold on to their nearest points.
    np.put_along_axis(weights, np.argsort(lengths, axis=1)[:, :5], _NEIGHBOUR, axis=1)
    weights[tuple(links.T)] = 1
    first, second = np.nonzero(np.triu(np.maximum(weights, weights.T), 1))
    weights = np.maximum(weights, weights.T)[first, second]

    points = surface.project(_on_sphere(surface, plane, flat, targets))
    for _ in range(_STEPS):  # Gauss and Newton's, along the surface
        tangents = _tangents(surface.slopes(points))
        chords = points[first] - points[second]
        now = np.maximum(np.linalg.norm(chords, axis=1), 1e-9)
        by_length = np.zeros((len(first), len(plane), 2))
        for ends, sign in ((first, 1), (second, -1)):
            along = np.einsum("ptd,pd->pt", tangents[ends], chords / now[:, None])
            by_length[np.arange(len(first)), ends] = sign * weights[:, None] * along
        slopes = by_length.reshape(len(first), -1)
        normal = slopes.T @ slopes
        pull = (slopes.T @ (weights * (lengths[first, second] - now))).reshape(-1, 2)
        aims = targets - points[anchors]
        pull[anchors] += _ANCHOR**2 * np.einsum("ptd,pd->pt", tangents[anchors], aims)
        damping = np.where(np.arange(len(plane)) < len(layout), 1e-4, _ANCHOR**2).repeat(2)
        step = np.linalg.solve(normal + np.diag(damping), pull.ravel()).reshape(-1, 2)
        step /= max(1, np.abs(step).max() / 5)
        points = surface.project(points + np.einsum("pt,ptd->pd", step, tangents))
    return points[: len(layout)], points[anchors]


def _on_sphere(
    surface: Surface, plane: np.ndarray, flat: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """A first guess `(count, 3)`: the plane is turned to fit the anchors, and rolled onto a sphere.

    It is taken as seen from outside, unless the anchors clearly fit its mirror image.
    """
    centre = surface.points.mean(axis=0)
    ways = _unit(targets - centre)
    radius = np.linalg.norm(targets - centre, axis=1).mean()
    # Anchors on opposite sides of a head meet over its top.
    pole = _unit(ways.sum(axis=0) + np.array([0, 0, 1e-3]))
    axes = _tangents(pole[None])[0]
    aims = radius * np.arccos(np.clip(ways @ pole, -1, 1))[:, None] * _unit(ways @ axes.T)

    left, sizes, right = np.linalg.svd((aims - aims.mean(axis=0)).T @ (flat - flat.mean(axis=0)))
    if np.linalg.det(left @ right) < 0 and sizes[1] < 0.02 * sizes[0]:
        left[:, 1] *= -1
    turned = (plane - flat.mean(axis=0)) @ (left @ right).T + aims.mean(axis=0)
    angles = np.linalg.norm(turned, axis=1, keepdims=True) / radius
    return centre + radius * (np.cos(angles) * pole + np.sin(angles) * _unit(turned) @ axes)


def _tangents(normals: np.ndarray) -> np.ndarray:
    """`(count, 2, 3)`, which make a right-handed frame with each normal."""
    normals = _unit(normals)
    first = _unit(np.cross(np.eye(3)[np.abs(normals).argmin(axis=1)], normals))
    return np.stack([first, np.cross(normals, first)], axis=1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)

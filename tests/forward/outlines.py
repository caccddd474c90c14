"""Outlines for the tests and the benchmark of the mesher."""

import numpy as np

ELL = [(0, 0), (40, 0), (40, 20), (20, 20), (20, 40), (0, 40)]


def circle(radius, count, start=0.0):
    """Points at even angles. `radius` may be an array `(count, 1)`."""
    angles = start + 2 * np.pi * np.arange(count) / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def area(outline):
    x, y = np.asarray(outline, float).T
    return abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def spiral(turns, width):
    angles = np.linspace(0, 2 * np.pi * turns, 300)[:, None]
    rays = np.c_[np.cos(angles), np.sin(angles)]
    return np.vstack([(2 + angles) * rays, ((2 + width + angles) * rays)[::-1]])


def untangled(points):
    """A simple polygon through random points: reverse a stretch wherever two sides cross."""

    def side(a, b, c):
        return ((c - a) * np.conj(b - a)).imag

    z = points @ [1, 1j]
    while True:
        a, b = z[:, None], np.roll(z, -1)[:, None]
        straddles = side(a, b, a.T) * side(a, b, b.T) < -1e-9
        crossed = np.argwhere(straddles & straddles.T)
        if not len(crossed):
            return np.c_[z.real, z.imag]
        i, j = crossed[0]
        z[i + 1 : j + 1] = z[j:i:-1].copy()

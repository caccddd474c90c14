"""Phantoms and scores that the tests and the benchmarks of reconstruction share."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np

import otrecon as ot

TISSUE = ot.Medium(mua=0.01, mus=1.0)


def paint(mesh, **inclusions):
    """TISSUE with round inclusions, each (centre, radius, factor), under "mua" or "mus"."""
    fields = {}
    for name, circles in inclusions.items():
        factor = 1.0
        for centre, radius, times in circles:

            def inside(x, y, centre=centre, radius=radius):
                return 1.0 * (np.hypot(x - centre[0], y - centre[1]) <= radius)

            factor = factor + (times - 1) * mesh.average(inside)
        fields[name] = getattr(TISSUE, name) * factor
    return TISSUE.replace(**fields)


def measure(readings, seed):
    phase_noise = 0.5 if np.iscomplexobj(readings) else None
    return ot.add_noise(readings, 0.01, seed=seed, phase_noise=phase_noise)


def heard(call, *arguments, **options):
    """The result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, [str(each.message) for each in caught]


def change(result, name):
    return getattr(result.medium, name) / getattr(result.initial, name) - 1


def centroid(mesh, rise):
    """Of all that reaches half of the largest rise."""
    return np.average(mesh.centers, axis=0, weights=rise * (rise >= rise.max() / 2) * mesh.volumes)


def centre_error(result, centre, name="mua"):
    return np.linalg.norm(centroid(result.mesh, change(result, name)) - centre)


def contrast(result, centre, radius, factor, name="mua"):
    """The mean change within a circle, as a share of the true change."""
    weights = result.mesh.circle(centre, radius) * result.mesh.volumes
    return np.average(change(result, name), weights=weights) / (factor - 1)


def leak(result, centre, radius, own, other):
    """The mean relative change that an inclusion makes in the other image, over that in its own."""
    return abs(
        contrast(result, centre, radius, 2, other) / contrast(result, centre, radius, 2, own)
    )


@cache
def small(frequency_mhz=0):
    """A disc that solves in a blink, with a 3× absorber, and data from a finer mesh."""
    mesh, centre, radius = ot.Mesh.disc(20, 3.2), (7, 3), 5
    model = ot.Model(mesh, ot.Probe.ring(mesh, 8, width=5), 12, frequency_mhz)
    fine = model.replace(mesh=ot.Mesh.disc(20, 1.8))
    roi = mesh.circle(centre, 10)
    # Only the first caller would hear that these cells are coarse.
    with warnings.catch_warnings(action="ignore", category=ot.ResolutionWarning):
        clean = np.asarray(fine(paint(fine.mesh, mua=[(centre, radius, 3)])))
        blank = np.asarray(fine(TISSUE))
        restricted = model.restrict(TISSUE, roi)
    data, reference = measure(clean, 0), measure(blank, 1)

    def reconstruct(data=data, model=restricted, **options):
        options = {"noise": 0.01, "reference": reference, "progress": False} | options
        return ot.reconstruct(model, data, TISSUE, **options)

    def found(result):
        share = contrast(result, centre, radius, 3)
        return centre_error(result, centre) < 2 and abs(share - 1) < 0.3

    return SimpleNamespace(**locals())

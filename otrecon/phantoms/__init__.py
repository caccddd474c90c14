"""Ready phantoms. Lengths are in mm and coefficients in 1/mm.

But for the breast's, the tissues' values are round numbers of the usual size in the near infrared.
`inclusions=None` gives a phantom its own example, and `inclusions=[]` none.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from forward.support.checks import length, positive, real_array
from forward.support.errors import InputError
from otrecon.phantoms.phantom import Inclusion, Phantom
from otrecon.phantoms.shapes import Blocks, Breast, Cylinder, Rings
from otrecon.phantoms.spectral import SpectralPhantom, Tumour, coefficients

__all__ = [
    "Inclusion",
    "Phantom",
    "Tumour",
    "block",
    "breast",
    "cylinder",
    "disc",
    "finger",
    "head",
    "layered_head",
    "random",
    "slab",
]

_CLEAR = (0.001, 0.01)
# HbO and Hb in mM, water, and the scattering's amplitude and power. See `breast` for the sources.
_FAT = (0.0138, 0.0048, 0.2, 0.596, 0.96)
_GLAND = (0.0190, 0.0065, 0.4, 0.648, 0.96)


def disc(
    *,
    radius: float = 40,
    mua: float = 0.01,
    musp: float = 1,
    g: float = 0,
    n: float = 1,
    inclusions: Sequence[Inclusion] | None = None,
) -> Phantom:
    """A uniform disc. Its example is a threefold absorber off the centre."""
    radius = length(radius, "radius")
    if inclusions is None:
        inclusions = [Inclusion((0.375 * radius, 0), 0.175 * radius, mua=3 * mua)]
    return Phantom("disc", Rings((radius,)), ((mua, musp),), g, n, tuple(inclusions))


def random(
    *,
    seed: int = 0,
    count: int = 2,
    radius: float = 40,
    mua: float = 0.01,
    musp: float = 1,
    g: float = 0,
    n: float = 1,
    dim: int = 2,
) -> Phantom:
    """A disc with `count` absorbers of 2 to 4 times `mua` that touch neither rim nor each other.

    With `dim=3` it is a `cylinder`, 1.5 times as high as its radius. The absorbers are then balls,
    centred between its outer rings of optodes.
    """
    if not 1 <= count <= 6 or seed < 0:
        raise InputError(f"count is {count} and seed {seed}; expected 1 to 6, and 0 or more.")
    if dim not in (2, 3):
        raise InputError(f"dim is {dim!r}; expected 2 for a disc, or 3 for a cylinder.")
    radius = length(radius, "radius")
    height = 1.5 * radius
    rng = np.random.default_rng(seed)
    while True:
        sizes = radius * rng.uniform(0.12, 0.2, count)
        reach = (0.9 * radius - sizes) * np.sqrt(rng.uniform(size=count))
        in_plane = reach * np.exp(2j * np.pi * rng.uniform(size=count))
        centers = np.c_[in_plane.real, in_plane.imag]
        if dim == 3:
            centers = np.c_[centers, height / 5 * rng.uniform(-1, 1, count)]
        gaps = np.linalg.norm(centers[:, None] - centers, axis=-1) - sizes[:, None] - sizes
        if (gaps[np.triu_indices(count, 1)] > 0.15 * radius).all():
            break
    inclusions = [
        Inclusion(center, size, mua=mua * rng.uniform(2, 4))
        for center, size in zip(centers, sizes, strict=True)
    ]
    body = disc if dim == 2 else partial(cylinder, height=height)
    return body(radius=radius, mua=mua, musp=musp, g=g, n=n, inclusions=inclusions)


def head(
    *,
    radius: float = 40,
    scalp: float = 6,
    clear: float = 2,
    g: float = 0,
    n: float = 1,
    inclusions: Sequence[Inclusion] | None = None,
) -> Phantom:
    """A disc of scalp and skull (label 0), `clear` mm of fluid (1) and brain (2).

    With `clear=0` the brain is label 1. The example is a bleed just under the fluid.
    """
    skull = length(radius, "radius") - length(scalp, "scalp")
    brain = skull - (length(clear, "clear") if clear else 0)
    if brain <= 0:
        raise InputError(
            f"scalp and clear are {scalp} and {clear} mm; expected less than the radius together, "
            f"{radius} mm, so that there is room for a brain."
        )
    radii = (brain, skull, radius) if clear else (brain, radius)
    if inclusions is None:
        inclusions = [Inclusion((0.7 * brain, 0), 0.2 * brain, mua=0.045)]
    return Phantom("head", Rings(radii), _head_tissues(clear), g, n, tuple(inclusions))


def finger(
    *, gap: float = 2, g: float = 0, n: float = 1, inclusions: Sequence[Inclusion] | None = None
) -> Phantom:
    """A cut along a finger, 40 by 20 mm: soft tissue (0), two bones (1), and fluid (2) between.

    The example is an inflamed spot over the joint.
    """
    if length(gap, "gap") >= 40:
        raise InputError(f"gap is {gap} mm; expected less than the finger's 40 mm.")
    cuts = ((0, 20 - gap / 2, 20 + gap / 2, 40), (0, 6, 14, 20))
    shape = Blocks(cuts, ((0, 1, 0), (0, 2, 0), (0, 1, 0)))
    if inclusions is None:
        inclusions = [Inclusion((20, 16.5), 2.5, mua=0.06)]
    return Phantom("finger", shape, ((0.02, 1.0), (0.03, 2.0), _CLEAR), g, n, tuple(inclusions))


def slab(
    *,
    thickness: Sequence[float] = (2, 6, 12),
    mua: Sequence[float] = (0.02, 0.005, 0.015),
    musp: Sequence[float] = (1.5, 1.0, 0.7),
    g: float = 0,
    n: float = 1,
    inclusions: Sequence[Inclusion] | None = None,
) -> Phantom:
    """Layers in 1D from x = 0, by default skin, fat and muscle.

    The example doubles the absorption in the middle half of the last layer.
    """
    given = {"thickness": thickness, "mua": mua, "musp": musp}
    layers, absorption, scattering = (real_array(v, k).ravel() for k, v in given.items())
    if not 0 < len(layers) == len(absorption) == len(scattering) or (layers <= 0).any():
        raise InputError(f"Got {given}; expected one of each per layer, with thickness above 0.")
    cuts = (0, *np.cumsum(layers).tolist())
    if inclusions is None:
        inclusions = [Inclusion(cuts[-1] - layers[-1] / 2, layers[-1] / 4, mua=2 * absorption[-1])]
    shape = Blocks((cuts,), tuple(range(len(layers))))
    tissues = tuple(zip(absorption.tolist(), scattering.tolist(), strict=True))
    return Phantom("slab", shape, tissues, g, n, tuple(inclusions))


def block(
    *,
    size: Sequence[float] = (80, 80, 40),
    mua: float = 0.01,
    musp: float = 1,
    g: float = 0,
    n: float = 1,
    inclusions: Sequence[Inclusion] | None = None,
) -> Phantom:
    """A uniform slab in 3D, from the origin, with sources at z = 0 and detectors opposite.

    Its example is a threefold absorber off the centre.
    """
    sides = _sides(size)
    if inclusions is None:
        inclusions = [Inclusion(sides * [0.6, 0.45, 0.5], 0.175 * sides.min(), mua=3 * mua)]
    shape = Blocks(tuple((0, side) for side in sides.tolist()), (((0,),),))
    return Phantom("block", shape, ((mua, musp),), g, n, tuple(inclusions))


def cylinder(
    *,
    radius: float = 30,
    height: float = 60,
    mua: float = 0.01,
    musp: float = 1,
    g: float = 0,
    n: float = 1,
    inclusions: Sequence[Inclusion] | None = None,
) -> Phantom:
    """A uniform cylinder along z, centred on the origin, with three rings of optodes a fifth of its
    height apart. Its example is a threefold absorber off the axis.
    """
    shape = Cylinder(length(radius, "radius"), length(height, "height"))
    if inclusions is None:
        center = (0.4 * shape.radius, 0.2 * shape.radius, shape.height / 15)
        inclusions = [Inclusion(center, 7 / 30 * min(shape.radius, shape.height / 2), mua=3 * mua)]
    return Phantom("cylinder", shape, ((mua, musp),), g, n, tuple(inclusions))


def layered_head(
    *,
    size: Sequence[float] = (70, 70, 30),
    scalp: float = 6,
    clear: float = 2,
    g: float = 0,
    n: float = 1,
    inclusions: Sequence[Inclusion] | None = None,
) -> Phantom:
    """A flat piece of head in 3D, with all optodes on the scalp at z = 0. Below it lie the tissues
    of `head`, with its labels. The example is a bleed just under the fluid.
    """
    x, y, z = _sides(size).tolist()
    brain = length(scalp, "scalp") + (length(clear, "clear") if clear else 0)
    if brain >= z:
        raise InputError(
            f"scalp and clear are {scalp} and {clear} mm; expected less than the depth together, "
            f"{z:g} mm, so that there is room for a brain."
        )
    depths = (0, scalp, brain, z) if clear else (0, brain, z)
    shape = Blocks(((0, x), (0, y), depths), ((tuple(range(len(depths) - 1)),),), one_sided=True)
    if inclusions is None:
        radius = min(x, y, z - brain) / 4
        inclusions = [Inclusion((0.55 * x, 0.45 * y, brain + radius), radius, mua=0.045)]
    return Phantom("layered_head", shape, _head_tissues(clear), g, n, tuple(inclusions))


def breast(
    *,
    thickness: float = 45,
    wavelength_nm: float = 785,
    g: float = 0,
    n: float = 1.4,
    inclusions: Sequence[Inclusion] | None = None,
) -> SpectralPhantom:
    """A breast between plates at z = 0 and `thickness`: fat (label 0) round a gland (1).

    It is 120 mm wide about x = 0, and reaches 68 mm from the chest wall at y = 0. A grid of sources
    at z = 0 faces a grid of detectors. The example is a `Tumour` 15 mm across, in the gland.

    `medium` and `background` are at `wavelength_nm`, and `chromophores` gives the phantom at any
    wavelengths. The tissues' haemoglobin and scattering are those of DigiBreast (Deng and Fang,
    2015). Their water spans what Shah et al. found in healthy breasts (doi:10.1117/1.1695560).
    """
    shape = Breast(length(thickness, "thickness"))
    wavelength_nm = positive(wavelength_nm, "wavelength_nm")
    if inclusions is None:
        inclusions = [Tumour((11, 29, shape.thickness / 2), min(7.5, shape.thickness / 4))]
    compositions = (_FAT, _GLAND)
    tissues = tuple(coefficients(each, wavelength_nm) for each in compositions)
    return SpectralPhantom(
        "breast", shape, tissues, g, n, tuple(inclusions), compositions, wavelength_nm
    )


def _head_tissues(clear: float) -> tuple[tuple[float, float], ...]:
    return ((0.01, 1.0), *[_CLEAR] * bool(clear), (0.015, 1.2))


def _sides(size: Sequence[float]) -> np.ndarray:
    sides = real_array(size, "size")
    if sides.shape != (3,):
        raise InputError(f"size is {size!r:.60}; expected (x, y, z) in mm.")
    return np.array([length(side, "Each side of size") for side in sides])

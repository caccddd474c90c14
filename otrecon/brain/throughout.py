"""Changes in all the tissue of any body, by `reconstruct_series`, and where they are strongest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import inverse
from forward.medium import Medium
from forward.model import Model
from inverse.result import Series
from otrecon.brain.frames import Changes
from otrecon.brain.unmixing import HAEMOGLOBIN
from otrecon.io.channels import mean_of_known
from otrecon.io.measurements import nominal_wavelengths


def quantities(changes: Changes, unmixing: np.ndarray | None) -> list[str]:
    """The names of what `image_throughout` gives."""
    if unmixing is not None:
        return list(HAEMOGLOBIN)
    frames = changes.frames
    return [f"mua_{nm:g}" for nm in nominal_wavelengths(frames.wavelengths, frames.nominal)]


def image_throughout(
    model: Model,
    media: Sequence[Medium],
    changes: Changes,
    unmixing: np.ndarray | None,
    **options: Any,
) -> Series:
    """Absorption at each wavelength in 1/mm, or with an `unmixing` HbO and HbR in µM.

    Wavelengths with one background are imaged as one series, by one linear map: images that were
    blurred unequally would leak from one chromophore into the other.
    """
    every = list(range(len(media)))
    groups = [every] if all(_same(media[0], other) for other in media) else [[k] for k in every]
    rest = np.where(np.abs(changes.rest) > 0, changes.rest, np.nan)
    readings = changes.frames.readings
    parts = []
    for group in groups:
        reference = mean_of_known(rest[group])
        frames = np.concatenate([readings[:, k] * (reference / rest[k]) for k in group])
        medium = media[group[0]]
        parts.append(
            inverse.reconstruct_series(model, frames, medium, reference=reference, **options)
        )
    shape = len(media), len(readings), -1
    images = np.concatenate([part.change["mua"] for part in parts]).reshape(shape)
    if unmixing is not None:
        images = np.tensordot(unmixing, images, 1)
    return replace(
        parts[0],
        change=dict(zip(quantities(changes, unmixing), images, strict=True)),
        times=changes.frames.times,
        misfit=np.concatenate([part.misfit for part in parts]).reshape(shape[:2]).mean(axis=0),
        message="\n".join(part.message for part in parts),
    )


def _same(one: Medium, other: Medium) -> bool:
    return all(np.array_equal(value, vars(other)[name]) for name, value in vars(one).items())


@dataclass(frozen=True, eq=False)
class Strongest:
    """Attributes:
    maps: by name `(cells,)`: the peak after a stimulus, or else the mean over all frames.
    when: those frames, in words.
    cells: by place, the cell where the first map is strongest. The cortex comes first.
    """

    maps: dict[str, np.ndarray]
    when: str
    cells: dict[str, int]
    times: np.ndarray

    @classmethod
    def of(
        cls, series: Series, grey: np.ndarray | None, after_stimulus: bool | None
    ) -> "Strongest":
        """`grey` is a mask `(cells,)`, if there is a cortex. Unless it is said, times that start
        before 0 count as those of a stimulus."""
        times = np.arange(len(series.misfit)) if series.times is None else series.times
        after_stimulus = times[0] < 0 if after_stimulus is None else after_stimulus
        first = next(iter(series.change))
        change = np.nan_to_num(series.change[first])
        places: Mapping[str, np.ndarray] = {"the image": np.ones(change.shape[1], bool)}
        if grey is not None and change[:, grey].any():
            places = {"the cortex": grey, "other tissue": ~grey}
        frames = np.isfinite(series.misfit)
        when = f"from {times[0]:.4g} to {times[-1]:.4g} s"
        if after_stimulus:
            main = next(iter(places.values()))
            peak = (np.abs(change[:, main]).max(axis=1) * (times >= 0)).argmax()
            frames = np.arange(len(times)) == peak
            when = f"at {times[peak]:.3g} s"
        maps = {name: values[frames].mean(axis=0) for name, values in series.change.items()}
        sizes = np.abs(maps[first])
        cells = {place: int(np.where(own, sizes, -1).argmax()) for place, own in places.items()}
        return cls(maps, when, cells, times)

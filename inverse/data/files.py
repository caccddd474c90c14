"""Readings that come with what their file says: a `Measurements`, or a `Recording`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from forward.support.errors import InputError, warn
from inverse.data.subject import Subject
from inverse.support import DataWarning, typical_cell
from inverse.unknowns.binding import Parameters
from inverse.unknowns.choices import Chromophores

_SAME_NM = 0.5
_SAME_LASER_NM = 10.0  # one may state its nominal wavelength, and the other its actual one


class Described(Protocol):
    """What a file says of its instrument. What it does not say is None."""

    @property
    def wavelengths(self) -> np.ndarray | None: ...

    @property
    def nominal(self) -> Mapping[float, float]:
        """The nominal wavelength of each actual one that differs from it."""

    @property
    def frequency_mhz(self) -> float | None: ...

    @property
    def sources(self) -> np.ndarray | None: ...

    @property
    def detectors(self) -> np.ndarray | None: ...


@runtime_checkable
class Measured(Described, Protocol):
    @property
    def gates_ns(self) -> np.ndarray | None: ...

    @property
    def readings(self) -> np.ndarray:
        """`(wavelengths, sources, detectors, ...)`."""


@runtime_checkable
class Recorded(Described, Protocol):
    @property
    def times(self) -> np.ndarray: ...

    @property
    def readings(self) -> np.ndarray:
        """`(times, wavelengths, sources, detectors)`."""

    def mean(self, window: tuple[float, float] | None = None) -> np.ndarray: ...


def unpacked(
    value: ArrayLike | Measured, name: str, subject: Subject, parameters: Parameters
) -> ArrayLike:
    """An array as it is. Of measurements, the readings at the wavelengths of the fit."""
    if isinstance(value, Recorded):
        raise InputError(
            f"{name} is a recording. Call reconstruct_series, or pass its mean over a window."
        )
    if not isinstance(value, Measured):
        return value
    check_instrument(value, name, subject)
    edges = subject.instrument.gates_ns
    if not _same_gates(edges, value.gates_ns):
        raise InputError(
            f"{name} has other gates than the model. Build it with gates_ns={name}.gates_ns."
        )
    colours = wavelength_indices(value, name, subject, parameters)
    return value.readings[colours[0] if subject.is_single else colours]


def order_of_reference(
    data: object, reference: object, parameters: Parameters
) -> np.ndarray | None:
    """The place of each of the data's wavelengths among the reference's, if that needs matching.

    Chromophores put both in their own order, and bare readings state no wavelengths.
    """
    one, other = (getattr(each, "wavelengths", None) for each in (data, reference))
    if one is None or other is None or isinstance(parameters, Chromophores):
        return None
    if len(one) != len(other):
        return None  # `unpacked` refuses that
    order = np.argsort(other, stable=True)[np.argsort(np.argsort(one, stable=True))]
    if np.abs(one - other[order]).max() > _SAME_LASER_NM:
        raise InputError(
            f"data were measured at {one.tolist()} nm, and reference at {other.tolist()} nm. Pass "
            "a reference at the same wavelength, or its bare readings."
        )
    return order if len(order) > 1 else None


def _same_gates(edges: np.ndarray | None, others: np.ndarray | None) -> bool:
    if edges is None or others is None:
        return edges is others
    return len(edges) == len(others) and np.allclose(edges, others)


def wavelength_indices(
    file: Described, name: str, subject: Subject, parameters: Parameters
) -> list[int]:
    """For each of the fit's media, the place of its wavelength among the file's."""
    own = file.wavelengths
    if own is not None and isinstance(parameters, Chromophores):
        nominal = np.array([file.nominal.get(nm, nm) for nm in own.tolist()])
        wanted = parameters.wavelengths[:, None]
        gaps = np.minimum(abs(wanted - own), abs(wanted - nominal))
        if gaps.min(axis=1).max() > _SAME_NM:
            raise InputError(
                f"{name} holds {own.tolist()} nm, and the chromophores are for "
                f"{parameters.wavelengths.tolist()} nm. Build them for the file's wavelengths."
            )
        return gaps.argmin(axis=1).tolist()
    count = 1 if own is None else len(own)
    if count != len(subject.media):
        raise InputError(
            f"{name} holds {count} wavelengths, and the fit {len(subject.media)}. Pass the "
            "readings at one of them, or parameters=Chromophores(...) with its media."
        )
    return list(range(count))


def check_instrument(file: Described, name: str, subject: Subject) -> None:
    """Raise or warn if the file describes another instrument than the model does."""
    modelled = subject.instrument.frequency_mhz
    if file.frequency_mhz is not None and not np.isclose(file.frequency_mhz, modelled):
        raise InputError(
            f"{name} was measured at {file.frequency_mhz:g} MHz, and the model has {modelled:g}. "
            "Build the model with that frequency_mhz, or pass the bare readings."
        )
    if file.sources is None or file.detectors is None:
        return
    # Distances, since the optodes may have been moved to the body's frame.
    probe = subject.instrument.probe
    stated = cdist(file.sources, file.detectors)
    used = cdist(probe.sources, probe.detectors)
    if stated.shape != used.shape:
        return  # which the readings' shape will show
    gap = np.abs(stated - used).max()
    if gap > probe.each_width.max() + typical_cell(subject.mesh):
        warn(
            f"The distances between optodes in {name} differ from the probe's by up to {gap:.3g} "
            "mm. Check their order and their unit, or pass the bare readings.",
            DataWarning,
        )

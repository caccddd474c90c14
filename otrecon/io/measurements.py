"""Measured readings, whatever file they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from forward.support.checks import coordinates, frozen, number, real_array
from forward.support.errors import InputError, UnitWarning, warn
from forward.timing.gates import gate_edges
from otrecon.io.limits import MOST_PAIRS
from otrecon.io.repeats import without_repeats


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Readings, with what their file says about them. What it does not say is None.

    Attributes:
        readings: `(wavelengths, sources, detectors)`, NaN where missing. Modulated readings are
            amplitude × exp(−i × phase lag). `(sources, detectors)` is taken as one wavelength.
        wavelengths: `(wavelengths,)` in nm: the actual ones, where the file gives them.
        frequency_mhz: the modulation frequency; 0 for steady light.
        sources: `(sources, 2 or 3)` positions in mm.
        detectors: `(detectors, 2 or 3)` positions in mm.
        gates_ns, moments: as in `Model`. With either, the readings have that last axis too.
        nominal: the nominal wavelength of each actual one that differs from it. Either selects.
        source_labels, detector_labels: the optodes' names. Any other number of them than there
            are optodes counts as none.
        unit: of the amplitudes, such as "mV".
    """

    readings: np.ndarray
    wavelengths: np.ndarray | None = None
    frequency_mhz: float | None = None
    sources: np.ndarray | None = None
    detectors: np.ndarray | None = None
    gates_ns: np.ndarray | None = None
    moments: bool = False
    _: KW_ONLY
    nominal: Mapping[float, float] = field(default_factory=dict)
    source_labels: Sequence[str] | None = None
    detector_labels: Sequence[str] | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        readings = np.asarray(self.readings)
        edges = self.gates_ns
        edges = None if edges is None else gate_edges(edges)
        if pulsed := edges is not None or bool(self.moments):
            last = (3,) if edges is None else (len(edges) - 1,)
            if (edges is not None and self.moments) or self.frequency_mhz:
                raise InputError("Give only one of frequency_mhz, gates_ns and moments.")
            if readings.shape[-1:] != last or np.iscomplexobj(readings):
                raise InputError(
                    f"A pulse's readings must be real, with a last axis of {last[0]}; got "
                    f"{readings.dtype} of shape {readings.shape}. gates_ns are the gates' edges."
                )
        axes = readings.ndim - pulsed
        if readings.dtype.kind not in "fiuc" or axes not in (2, 3) or not readings.size:
            raise InputError(
                "readings must be numbers of shape (sources, detectors) or (wavelengths, sources, "
                f"detectors), got {readings.dtype} of shape {readings.shape}. Only gates_ns or "
                "moments add a last axis."
            )
        if np.isinf(readings).any():
            raise InputError("readings hold infinite values. Mark a missing reading with NaN.")
        readings = np.array(
            readings, complex if np.iscomplexobj(readings) else float, ndmin=3 + pulsed
        )
        fields: dict[str, Any] = {"readings": frozen(readings), "gates_ns": edges}
        if self.wavelengths is not None:
            fields["wavelengths"] = nm = real_array(self.wavelengths, "wavelengths").ravel()
            if len(set(nm)) < len(nm) or (nm <= 0).any():
                raise InputError(f"wavelengths must be positive and distinct, got {nm}.")
            if ((nm < 100) | (nm > 20_000)).any():
                warn(f"Wavelengths are in nm, got {nm}.", UnitWarning)
        elif len(readings) > 1:
            raise InputError(f"{len(readings)} sets of readings need their wavelengths, in nm.")
        for name in ("sources", "detectors"):
            if getattr(self, name) is not None:
                positions = real_array(getattr(self, name), name)
                dim = np.atleast_2d(positions).shape[-1]
                fields[name] = coordinates(positions, dim if dim in (1, 3) else 2, name)
        for name, count in zip(
            ("wavelengths", "sources", "detectors"), readings.shape[:3], strict=True
        ):
            if name in fields and len(fields[name]) != count:
                raise InputError(
                    f"Got {len(fields[name])} {name} for readings of shape {readings.shape}, "
                    f"expected {count}."
                )
        for name, count in zip(
            ("source_labels", "detector_labels"), readings.shape[1:], strict=False
        ):
            # `dataclasses.replace` hands the old labels on, even to another set of optodes.
            labels = getattr(self, name)
            fits = labels is not None and len(labels) == count
            fields[name] = tuple(map(str, labels)) if fits else None
        if self.frequency_mhz is not None:
            fields["frequency_mhz"] = mhz = number(self.frequency_mhz, "frequency_mhz")
            if mhz < 0:
                raise InputError(f"frequency_mhz must not be negative, got {mhz:g}.")
        vars(self).update(fields)

    def at(self, wavelength: float | None = None) -> np.ndarray:
        """The readings `(sources, detectors, ...)` at a wavelength in nm, or at the only one."""
        if wavelength is None and len(self.readings) == 1:
            return self.readings[0].copy()
        if self.wavelengths is None:
            raise InputError(f"Asked for {wavelength} nm, but the data name none. Leave it out.")
        return self.readings[wavelength_index(self.wavelengths, wavelength, self.nominal)].copy()

    def __repr__(self) -> str:
        parts = [
            "{} sources × {} detectors".format(*self.readings.shape[1:]),
            "amplitude and phase" if np.iscomplexobj(self.readings) else "amplitude",
        ]
        if self.readings.ndim == 4:
            parts[1] = "moments" if self.moments else f"{self.readings.shape[3]} gates"
        if self.wavelengths is not None:
            parts.append("/".join(f"{nm:g}" for nm in self.wavelengths) + " nm")
        if self.frequency_mhz:
            parts.append(f"{self.frequency_mhz:g} MHz")
        return f"Measurements({', '.join(parts)}, {np.isnan(self.readings).sum()} missing)"


def wavelength_index(
    wavelengths: np.ndarray, wanted: float | None, nominal: Mapping[float, float] | None = None
) -> int:
    """Where `wanted` stands, to half a nanometre: among the nominal wavelengths, or the actual."""
    named = nominal_wavelengths(wavelengths, nominal or {})
    if wanted is not None:
        for candidates in (named, wavelengths):
            gaps = np.abs(candidates - number(wanted, "wavelength"))
            if gaps.min() <= 0.5:
                return int(gaps.argmin())
    names = [f"{nm:g}" for nm in named]
    listed = ", ".join(names if len(names) <= 12 else [*names[:3], "…", names[-1]])
    raise InputError(f"wavelength must be one of {listed} nm, got {wanted}.")


def nominal_wavelengths(wavelengths: np.ndarray, nominal: Mapping[float, float]) -> np.ndarray:
    """What each of the actual `wavelengths` is called, in nm."""
    return np.array([nominal.get(nm, nm) for nm in wavelengths.tolist()])


def distinct_channels(
    path: Path, places: Sequence[str], indices: np.ndarray, values: np.ndarray
) -> list[int]:
    """Which of the channels `indices` `(count, 3)` to keep, given their `values` `(..., count)`."""

    def refusal(first: int, repeat: int) -> InputError:
        return InputError(
            f"{path}, {places[repeat]}: repeats the source, detector and wavelength of "
            f"{places[first]}, with other values. Keep one, or average them."
        )

    return without_repeats(map(tuple, indices.tolist()), values.T, refusal)


def require_few_pairs(where: object, shape: Sequence[int]) -> None:
    """Refuse more wavelengths, sources and detectors than `MOST_PAIRS` has room for."""
    if np.prod(shape, dtype=float) > MOST_PAIRS:
        raise InputError(
            f"{where}: the indices reach {shape[1]:,} sources and {shape[2]:,} detectors at "
            f"{shape[0]:,} wavelengths, expected at most {MOST_PAIRS:,} combinations. Number the "
            "sources and the detectors 1, 2, 3 and so on."
        )


def gather(
    path: Path, places: Sequence[str], indices: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Put `values` `(count,)` at `indices` `(count, 3)` of an array that is otherwise NaN.

    `places` name the values in errors.
    """
    shape = tuple(int(size) + 1 for size in indices.max(axis=0))
    require_few_pairs(f"{path}, {places[indices.max(axis=1).argmax()]}", shape)
    distinct_channels(path, places, indices, values)
    readings = np.full(shape, np.nan, values.dtype)
    readings[tuple(indices.T)] = values
    return readings


def modulated(path: Path, amplitude: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """Complex readings, from amplitudes and phase lags in degrees."""
    if (amplitude < 0).any():
        raise InputError(
            f"{path} has negative amplitudes beside phases, down to {np.nanmin(amplitude):g}. "
            "Expected linear amplitudes: undo a logarithm, or write NaN for a bad channel."
        )
    if lost := (np.isnan(lag) & ~np.isnan(amplitude)).sum():
        warn(f"{path}: {lost} amplitudes have no phase and are left out.")
    if (lag < 0).any() and not (lag > 0).any():
        warn(
            f"{path}: no phase is positive, but a phase is read as a lag. If these are the angles "
            "of complex readings, change their sign in the file, or take the conjugate: "
            "readings.conj().",
            UnitWarning,
        )
    return amplitude * np.exp(-1j * np.radians(lag))


def lag_degrees(readings: np.ndarray) -> np.ndarray:
    """The phase lag as files hold it, from 0 to 360 degrees."""
    return np.where(np.isnan(readings), np.nan, -np.angle(readings, deg=True) % 360)

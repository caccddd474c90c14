"""What a solve returns."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from forward.field import Snapshot
from forward.support.checks import coordinates
from forward.support.errors import InputError, ResolutionWarning
from forward.transport import Light

_BALANCE = 1e-3


class Solution:
    """The light in a body. Arrays start with one row per source, or with an inflow's batch axes.

    Powers are in units of the source's, or of the given inflow's; modulated ones are complex.
    Fluence is the radiance's weighted mean over directions: Fu and Tang's φ, per mm in 2D.

    A restricted model's solution, or one for chosen cells, works out the rest of the body only
    when an attribute needs it, and holds its factorisation until then.
    """

    def __init__(
        self, light: Light, batch: tuple[int, ...], cells: np.ndarray | None = None
    ) -> None:
        self._light: Light | None = light
        self._batch, self._scheme = batch, light.transport.scheme
        self.mesh, self.probe = self._scheme.mesh, self._scheme.probe
        self.directions = self._scheme.directions
        self._positive = not np.iscomplexobj(light.inflow) and bool((light.inflow >= 0).all())
        self._chosen = None if cells is None else self._shape(light.fluence(np.flatnonzero(cells)))
        if cells is None:
            if light.transport.exterior is None:
                self._finish()
            elif self.probe:
                _ = self.readings

    def _shape(self, columns_last: np.ndarray) -> np.ndarray:
        return np.moveaxis(columns_last, -1, 0).reshape((*self._batch, *columns_last.shape[:-1]))

    def _finish(self) -> None:
        """Solve everywhere, check the energy balance, and let the factorisation go."""
        if (light := self._light) is None:
            return
        scheme, volumes = self._scheme, self.mesh.volumes
        self._fluence = light.fluence(np.arange(len(volumes)))
        self._snapshots: list[Snapshot] = [field.snapshot() for field in light.fields()]
        self._escaped = np.sum([field.escaped() for field in light.fields()], axis=0)
        self._absorbed = (light.transport.coefficients[0] * volumes) @ self._fluence
        entering, scale = (
            np.tensordot(scheme.flux, x, 2) + light.collimated
            for x in (light.inflow, abs(light.inflow))
        )
        stored = 1j * scheme.modulation * (volumes @ self._fluence) if scheme.modulation else 0
        lost = abs(entering - self._escaped - self._absorbed - stored)
        self._balance = lost / np.where(scale > 0, scale, 1)
        if self.probe:
            _ = self.readings
        self._light = None
        if not self._balance.max() <= _BALANCE:
            warnings.warn(
                f"Energy balances only within {self._balance.max():.2g} of what enters, against "
                f"{_BALANCE:g} expected. Use smaller or less distorted cells, and the default "
                "basis and matching.",
                ResolutionWarning,
                stacklevel=4,
            )

    @cached_property
    def readings(self) -> np.ndarray:
        """The power that leaves through each detector, `(..., detectors)`."""
        if self.probe is None or self._light is None:
            raise InputError("This model has no probe, so no readings. Pass one to Model.")
        if self._positive:
            warn_if_negative(self._light.readings)
        return self._shape(self._light.readings.T)

    @property
    def fluence(self) -> np.ndarray:
        """Its mean in each cell, or in each of the chosen cells, `(..., cells)`."""
        if self._chosen is not None:
            return self._chosen
        self._finish()
        return self._shape(self._fluence)

    @property
    def absorbed(self) -> np.ndarray:
        self._finish()
        return self._shape(self._absorbed)

    @property
    def escaped(self) -> np.ndarray:
        self._finish()
        return self._shape(self._escaped)

    @property
    def balance(self) -> np.ndarray:
        """The share of the entering power that is not accounted for: 0 is perfect."""
        self._finish()
        return self._shape(self._balance)

    def radiance_at(self, points: ArrayLike) -> np.ndarray:
        """`(..., points, directions)` at `points` `(count, dim)`, from the cells' own basis.

        A collimated beam has no finite radiance and is left out; in 2D, so is the light that it
        has scattered within the point's own cell.
        """
        even, odd = self._evaluate(points)[0].swapaxes(0, 1)
        radiance = np.empty((len(even), len(self.directions), even.shape[2]), even.dtype)
        radiance[:, self.directions._plus], radiance[:, self.directions._minus] = (
            even + odd,
            even - odd,
        )
        return self._shape(radiance)

    def fluence_at(self, points: ArrayLike) -> np.ndarray:
        """`(..., points)`. In 2D, a collimated beam adds its mean over the point's cell."""
        radiance, beam = self._evaluate(points)
        return self._shape(2 * self._scheme.geometry.harmonics.weights @ radiance[:, 0] + beam)

    def _evaluate(self, points: ArrayLike) -> list[np.ndarray]:
        points = coordinates(points, self.mesh.dim, "points")
        cells = self.mesh.locate(points)
        if (cells < 0).any():
            raise InputError(
                f"{(cells < 0).sum()} of the points lie outside the mesh, the first at "
                f"{points[cells.argmin()].tolist()}. Keep those with mesh.locate(points) >= 0."
            )
        self._finish()
        rows, parts = [], []
        for snapshot in self._snapshots:
            rows.append(np.flatnonzero(np.isin(cells, snapshot.material.cells)))
            own = cells[rows[-1]]
            local = np.searchsorted(snapshot.material.cells, own)
            parts.append(snapshot.at(local, points[rows[-1]], self.mesh.volumes[own]))
        order = np.argsort(np.concatenate(rows))
        return [np.concatenate(part)[order] for part in zip(*parts, strict=True)]

    def __repr__(self) -> str:
        balance = "" if self._light else f", energy balance {self._balance.max():.1e}"
        count = int(np.prod(self._batch))
        return f"Solution({count} inflows, {len(self.mesh.cells):,} cells{balance})"


def warn_if_negative(readings: np.ndarray) -> None:
    """Readings are shares of a unit power, so anything below rounding is the scheme's error."""
    if (
        not np.iscomplexobj(readings)
        and (negative := readings < -1e-12 * abs(readings).max()).any()
    ):
        warnings.warn(
            f"{negative.sum()} of {readings.size} readings are negative, down to "
            f"{readings.min():.2g}: the resolution is too low. Use smaller cells, more directions "
            "or wider optodes; discretisation_error tells which.",
            ResolutionWarning,
            stacklevel=4,
        )

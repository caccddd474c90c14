"""Case I: one medium, factorised once, and any number of inflows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from forward.interface.optics import Optics
from forward.interface.settings import Settings
from forward.interface.solver import Factored, Light, Solver, admit
from forward.medium import Medium
from forward.mesh import as_mask
from forward.solution import Solution
from forward.support.checks import real_array
from forward.support.doubts import Report
from forward.support.errors import InputError

InflowFunction = Callable[[np.ndarray, np.ndarray], ArrayLike]
_POINTS_PER_FACE = 32


class Factorizable(Protocol):
    """What a factorisation needs of its `Model`."""

    settings: Settings
    solver: Solver
    report: Report

    def optics(self, medium: Medium) -> Optics: ...


class Factorization:
    """The offline stage of `model` at `medium`.

    `positions` and outward `normals` `(faces, dim)` describe the boundary's faces, in the order
    that an inflow array follows, and `directions` is the set in use.
    """

    def __init__(self, model: Factorizable, medium: Medium, factored: Factored) -> None:
        self.model = model
        self.medium = medium
        self.factored = factored
        self._settings = model.settings
        self._faces, self.directions, self._entering = factored.boundary
        dim = model.settings.mesh.dim
        self.positions = self._faces.centers.reshape(-1, dim)[self._faces.boundary]
        self.normals = self._faces.normals.reshape(-1, dim)[self._faces.boundary]

    def solve(
        self,
        inflow: ArrayLike | InflowFunction | Sequence[InflowFunction] | None = None,
        *,
        cells: ArrayLike | None = None,
        emission: ArrayLike | None = None,
    ) -> Solution:
        """The online stage.

        Args:
            inflow: the radiance that enters, just inside the boundary. An array
                `(..., faces, directions)`, in which outgoing directions are ignored; or
                `function(position, direction)`, called on arrays that broadcast and have `dim` as
                their last axis; or a list of such functions. By default, the probe's sources.
            cells: a mask. Only these cells are solved for, and `.fluence` holds only them.
            emission: in place of an inflow, light from within: the power per volume `(..., cells)`,
                alike in all directions.
        """
        mask = None if cells is None else as_mask(self._settings.mesh, cells, "cells")
        if emission is not None:
            if inflow is not None:
                raise InputError("Got an inflow and emission. Solve for each, and add the results.")
            light = self._from_within(emission)
        elif inflow is not None:
            light = self._from_outside(inflow)
        else:
            light = Light(batch=self._settings.reading_shape[:1])
        return self.factored.solve(light._replace(cells=mask), self.model.report)

    def update(self, medium: Medium) -> Factorization:
        """The same as `model.factorize(medium)`, but faster for a few inflows in a like medium.

        Its solves iterate on this one's factors, to about 1e-9 of the light at each place. It
        factorises anew once that is cheaper, as for many inflows or a large change; and at once if
        `angular="auto"` now chooses other degrees, which `model.adapted` prevents.
        """
        model = self.model
        optics = admit(model.solver, model.optics(medium), model.report, inflows=True)
        return Factorization(model, medium, self.factored.update(optics))

    def _from_within(self, emission: ArrayLike) -> Light:
        density = real_array(emission, "emission")
        volumes = self._settings.mesh.volumes
        if density.shape[-1:] != volumes.shape or not density.size:
            raise InputError(
                f"emission has shape {density.shape}, expected (..., {len(volumes)}): the "
                "power per volume in each cell."
            )
        power = (density * volumes).reshape(-1, len(volumes)).T
        return Light(batch=density.shape[:-1], emission=power)

    def _from_outside(self, inflow: object) -> Light:
        values = self._on_faces(inflow)
        if self._settings.timing and np.iscomplexobj(values):
            raise InputError("The inflow is complex, and a pulse has no phase. Pass real values.")
        flat = np.take_along_axis(values.reshape(-1, *values.shape[-2:]), self._entering[None], 2)
        if not np.isfinite(flat).all():
            raise InputError("The inflow holds NaN or infinity. Pass 0 where no light enters.")
        return Light(batch=values.shape[:-2], inflow=np.ascontiguousarray(np.moveaxis(flat, 0, -1)))

    def _on_faces(self, inflow: object) -> np.ndarray:
        if callable(inflow):
            return self._average(inflow)
        if isinstance(inflow, list | tuple) and inflow and all(map(callable, inflow)):
            return np.array([self._average(function) for function in inflow])
        values = np.asarray(inflow)
        shape = (len(self.positions), len(self.directions))
        if values.shape[-2:] != shape or not values.size or values.dtype.kind not in "biufc":
            raise InputError(
                f"The inflow is {values.dtype} of shape {values.shape}. Expected numbers of shape "
                f"(..., {shape[0]}, {shape[1]}): boundary faces by directions. Or pass a "
                "function(position, direction)."
            )
        return values.astype(np.result_type(values, float), copy=False)

    def _average(self, function: InflowFunction) -> np.ndarray:
        """Sample the function on each face in the way that the scheme matches faces."""
        settings = self._settings
        if surface := self._faces.surface:
            return surface.mean(self._sample(function, surface.nodes).mean(axis=0))
        midpoint = settings.matching == "midpoint" or settings.mesh.dim == 1
        nodes, weights = roots_legendre(1 if midpoint else _POINTS_PER_FACE)
        half = np.diff(self._faces.boundary_ends, axis=1)[:, 0] / 2
        points = self.positions + nodes[:, None, None] * half
        return np.tensordot(weights / 2, self._sample(function, points), 1)

    def _sample(self, function: InflowFunction, points: np.ndarray) -> np.ndarray:
        values = np.asarray(function(points[:, :, None], self.directions.vectors[None, None]))
        shape = (*points.shape[:2], len(self.directions))
        if values.ndim not in (0, 3) or any(
            a not in (1, b) for a, b in zip(values.shape, shape, strict=False)
        ):
            raise InputError(
                f"The inflow function returned shape {values.shape}, expected one that broadcasts "
                f"to {shape}. Take components as position[..., 0] and direction[..., 0]."
            )
        return np.broadcast_to(values, shape)

    def __repr__(self) -> str:
        return f"Factorization({self.model!r})"

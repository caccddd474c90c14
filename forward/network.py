"""A region filled with a medium and factorised: the offline stage."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from forward.cells.response import Responses
from forward.engines.base import Load
from forward.region import Region
from forward.scheme import Scheme
from forward.support.arrays import batches


class Network:
    """Cells obey outflow = R inflow + emitted, and the rim reflects: inflow += mirror outflow.

    The mirrors are folded into the responses of the cells at the rim, so engines never see them.
    The adjoint obeys the same equations with R and the mirrors transposed.
    """

    def __init__(
        self,
        scheme: Scheme,
        region: Region,
        coefficients: np.ndarray,
        keep_modes: bool = False,
        saved: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.scheme, self.region = scheme, region
        self.material = scheme.material(region.cells, coefficients)
        self._green: np.ndarray | None = None
        if saved is not None:
            try:
                self._build(keep_modes, saved)
                if self._is_sound():
                    return
            except (KeyError, IndexError, ValueError):
                pass
            warnings.warn(
                "The saved factors do not fit this release's solver, so the offline stage runs "
                "again from the saved model. Save it anew to skip that next time.",
                stacklevel=2,
            )
        self._build(keep_modes, None)

    def _build(self, keep_modes: bool, saved: Mapping[str, np.ndarray] | None) -> None:
        region, material = self.region, self.material
        self.responses = Responses(material, keep_modes, saved)
        self._table, self._kind = self.responses.table, self.responses.kind
        self._mirrored, self._mirror = region.rim[:0], np.zeros((0, material.size, material.size))
        if self.scheme.mirror is not None and region.rim.size:
            cell, face = np.divmod(region.rim, region.faces)
            self._mirrored, row = np.unique(cell, return_inverse=True)
            blocks = np.zeros((len(self._mirrored), *(material.faces, material.pairs) * 2))
            blocks[row, face, :, face] = self.scheme.mirror[region.slots]
            self._mirror = blocks.reshape(-1, material.size, material.size)
            plain = self._table[self._kind[self._mirrored]]
            folded = np.linalg.solve(np.eye(material.size) - plain @ self._mirror, plain)
            self._kind = self._kind.copy()
            self._kind[self._mirrored] = len(self._table) + np.arange(len(folded))
            self._table = np.concatenate([self._table, folded])
            self.responses.table = self._table[: -len(folded)]
        self.factors = region.plan.factorize(self._table, self._kind, saved)

    def export(self) -> dict[str, np.ndarray]:
        return self.responses.export() | self.factors.export()

    def _is_sound(self) -> bool:
        """Whether restored arrays still solve this release's equations, on a random inflow."""
        region, material = self.region, self.material
        every, twins = np.arange(len(region.cells)), region.graph.twins.ravel()
        random = np.random.default_rng(0)
        sample = np.unique(random.integers(len(every), size=16))
        fresh = Responses(material.part(sample))
        same = all(
            np.allclose(new[fresh.kind], old[self.responses.kind[sample]], rtol=1e-6, atol=1e-6)
            for new, old in zip(
                fresh.export().values(), self.responses.export().values(), strict=True
            )
        )
        open_faces = region.ports if region.ports.size else region.rim
        given = random.random((len(open_faces), material.pairs, 1))
        inflow = self.inflow(Load.on_faces(open_faces, given, region.faces), None, every)
        entering, leaving = (
            x.reshape(len(twins), -1) for x in (inflow, self.outflow(inflow, None, every))
        )
        same &= np.allclose(entering[twins >= 0], leaving[twins[twins >= 0]], rtol=0, atol=1e-8)
        if region.ports.size:
            response = self.factors.port_response() @ given.ravel()
            same &= np.allclose(response, leaving[region.ports].ravel(), rtol=0, atol=1e-8)
        return bool(same)

    def tabulate(self) -> None:
        """Solve once for every inflow on the rim, so that any cell's solution is one product.

        These are the paper's matrices H, multiplied through its local systems.
        """
        region, material = self.region, self.material
        count, every = len(region.rim) * material.pairs, np.arange(len(region.cells))
        green = np.empty((len(every), material.size, count), material.dtype)
        for part in batches(count, len(every) * material.size, _table_batch(green.size)):
            unit = np.eye(count)[:, part].reshape(len(region.rim), material.pairs, -1)
            solved = self.inflow(Load.on_faces(region.rim, unit, region.faces), None, every)
            green[..., part] = solved.reshape(*green.shape[:2], -1)
        self._green = green

    def inflow(
        self, given: Load, emitted: Load | None, wanted: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        """The inflow `(wanted, F, N, columns)` of sorted cells, for `given` on rim and ports."""
        if self._green is not None and emitted is None and not transpose:
            return self._look_up(self._green, given, wanted)
        driven = given if emitted is None else given + self._reflect(emitted, transpose)
        source = _apply(self._table, self._kind, driven, transpose)
        if emitted is not None:
            emitted.add_to(source.values, source.cells)
        inflow = self.factors.solve(source, wanted, transpose)
        rim = np.flatnonzero(np.isin(wanted, self._mirrored))
        leaving = _apply(self._table, self._kind, Load(wanted[rim], inflow[rim]), transpose)
        source.add_to(leaving.values, leaving.cells)
        inflow[rim] += self._reflect(leaving, transpose).values
        given.add_to(inflow, wanted)
        return inflow

    def outflow(
        self, inflow: np.ndarray, emitted: Load | None, cells: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        """What leaves the sorted `cells`, given their `inflow`."""
        leaving = _apply(self.responses.table, self.responses.kind, Load(cells, inflow), transpose)
        if emitted is not None:
            emitted.add_to(leaving.values, cells)
        return leaving.values

    def _reflect(self, leaving: Load, transpose: bool) -> Load:
        values = np.zeros_like(leaving.values)
        at_rim = np.flatnonzero(np.isin(leaving.cells, self._mirrored))
        rows = np.searchsorted(self._mirrored, leaving.cells[at_rim])
        every = np.arange(len(self._mirrored))
        values[at_rim] = _apply(
            self._mirror, every, Load(rows, leaving.values[at_rim]), transpose
        ).values
        return Load(leaving.cells, values)

    def _look_up(self, green: np.ndarray, given: Load, wanted: np.ndarray) -> np.ndarray:
        cell, face = np.divmod(self.region.rim, self.region.faces)
        cells, row = np.unique(cell, return_inverse=True)
        known = given.at(cells, given.values.dtype)[row, face].reshape(green.shape[2], -1)
        rows = green if len(wanted) == len(green) else green[wanted]
        return (rows.reshape(-1, len(known)) @ known).reshape(len(wanted), *given.values.shape[1:])


def _apply(table: np.ndarray, kind: np.ndarray, load: Load, transpose: bool) -> Load:
    """Each cell's matrix `table[kind]` times its radiance."""
    matrices, shape = table[kind[load.cells]], load.values.shape
    flat = load.values.reshape(len(matrices), table.shape[2], shape[-1])
    return Load(load.cells, ((matrices.mT if transpose else matrices) @ flat).reshape(shape))


def _table_batch(entries: int) -> int:
    """Numbers solved for at once. Each batch reads all the factors, so there are few."""
    return min(entries, max(1 << 23, entries // 12))


def table_footprint(entries: int, modulated: bool) -> float:
    """Bytes that `tabulate` adds at its peak, for a table of so many numbers."""
    return (16 if modulated else 8) * (entries + 7 * _table_batch(entries))


def footprint(region: Region, pairs: int, modulated: bool, optodes: int) -> float:
    """Bytes that a network takes at its peak, with derivatives for so many optodes."""
    size = region.faces * pairs
    per_cell = size**2 + 2 * size * pairs * bool(optodes) + 3 * size * max(optodes, 1)
    ports = 3 * (len(region.ports) * pairs) ** 2
    return (16 if modulated else 8) * (
        len(region.cells) * per_cell + region.plan.entries(pairs) + ports
    )

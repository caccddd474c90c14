"""Response matrices: from the radiance that enters a cell to the radiance that leaves it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from forward.cells.basis import Basis
from forward.cells.geometry import Geometry
from forward.cells.modes import Modes
from forward.support.arrays import batches, distinct
from forward.support.errors import ResolutionWarning
from forward.support.progress import progress
from forward.support.threads import run_all

_MOST_GAIN = 2.0


class Material:
    """The `cells` of a mesh filled with `coefficients` `(3, cells)`. Indices are into `cells`."""

    def __init__(
        self, geometry: Geometry, cells: np.ndarray, coefficients: np.ndarray, modulation: float
    ) -> None:
        self.geometry, self.cells = geometry, cells
        self.coefficients, self.modulation = coefficients, modulation
        self.dtype = complex if modulation else float
        _, self.faces, self.pairs = geometry.signs.shape
        self.size = self.faces * self.pairs

    def part(self, which: np.ndarray) -> Material:
        return Material(
            self.geometry, self.cells[which], self.coefficients[:, which], self.modulation
        )

    def basis(self, which: np.ndarray | slice, modes: Modes | None = None) -> Basis:
        coefficients = self.coefficients[:, which]
        return Basis(self.geometry, self.cells[which], coefficients, self.modulation, modes)


class Responses:
    """The response `table` `(kinds, F N, F N)` of a material, and the `kind` of each cell.

    Identical cells are computed once. `fluence` `(kinds, F N)` maps inflow to the cell's mean
    fluence. `keep_modes` spends memory to make derivatives cheaper.
    """

    def __init__(
        self,
        material: Material,
        keep_modes: bool = False,
        saved: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.material = material
        self._first, self.kind = distinct(
            material.geometry.shape[material.cells], *material.coefficients
        )
        self._modes: Modes | None = None
        if saved is not None:
            self.table, self.fluence = saved["table"], saved["fluence"]
            return
        count, size, dtype = len(self._first), material.size, material.dtype
        self.table = np.empty((count, size, size), dtype)
        self.fluence = np.empty((count, size), dtype)
        if keep_modes:
            shape = (count, material.faces, material.pairs, material.pairs)
            self._modes = Modes(np.empty(shape[:3], dtype), *np.empty((2, *shape), dtype))
        work = batches(count, size**2)
        with progress(len(work), "cell responses") as bar:
            run_all(self._compute, work, bar.update)
        self._warn_if_amplifying()

    def _warn_if_amplifying(self) -> None:
        """Energy can balance while light is amplified, so the paper's basis needs its own check."""
        geometry, cells = self.material.geometry, self.material.cells[self._first]
        kinds = np.flatnonzero(geometry.unguarded[cells])
        root = np.sqrt(geometry.flux[cells[kinds]]).reshape(len(kinds), self.material.size)
        gains = np.linalg.norm(root[..., None] * self.table[kinds] / root[:, None], 2, axis=(1, 2))
        if (gains > _MOST_GAIN).any():
            warnings.warn(
                f'basis="xy" amplifies light up to {gains.max():.1f} times in thin, skewed cells, '
                'so the solution may be far off. Use basis="normal".',
                ResolutionWarning,
                stacklevel=2,
            )

    def _compute(self, kinds: slice) -> None:
        basis = self.material.basis(self._first[kinds])
        table = self.table[kinds]
        table[...], self.fluence[kinds] = basis.respond()
        if self._modes is not None:
            for kept, found in zip(self._modes, basis.modes, strict=True):
                kept[kinds] = found
        if (lifted := np.flatnonzero(basis.lift)).size:
            modes = Modes(*(part[lifted] for part in basis.modes))
            table[lifted] -= _step_back(
                self.material.basis(self._first[kinds][lifted], modes), table[lifted]
            )
        if thin := basis.thin:
            fluence = self.fluence[kinds]
            table[thin.rows] = thin.mix(table[thin.rows], thin.response())
            fluence[thin.rows] = thin.mix(fluence[thin.rows], thin.fluence())

    def export(self) -> dict[str, np.ndarray]:
        return {"table": self.table, "fluence": self.fluence}

    def basis(self, which: np.ndarray | slice) -> Basis:
        kinds = self.kind[which]
        modes = self._modes and Modes(*(part[kinds] for part in self._modes))
        return self.material.basis(which, modes)

    def tangents(self, names: Sequence[str], inflow: np.ndarray) -> np.ndarray:
        """d(response)/d(name) times `inflow` `(cells, F N, columns)`, stacked over `names`."""
        result = np.empty((len(names), *inflow.shape), self.material.dtype)

        order = np.argsort(self.kind, kind="stable")

        def compute(part: slice) -> None:
            # Identical cells are side by side, and share their basis and its slopes.
            cells = order[part]
            kinds, which = np.unique(self.kind[cells], return_inverse=True)
            each = slice(None) if len(kinds) == len(cells) else which
            basis, given, response = (
                self.basis(self._first[kinds]),
                inflow[cells],
                self.table[kinds],
            )
            thin, weights = basis.thin, basis.expand(given, each)
            if (altered := np.union1d(np.flatnonzero(basis.lift), thin.rows)).size:
                # The two terms below cancel only with the response of this very basis.
                response[altered] = np.linalg.solve(
                    basis.inflow[altered], basis.outflow[altered]
                ).mT
            response = response[each]
            for out, name in zip(result, names, strict=True):
                entering, leaving = (x[each].mT for x in basis.trace_slopes(basis.vary(name)))
                change = leaving @ weights - response @ (entering @ weights)
                if thin:
                    rows, own = thin.find(which)
                    handed_over = (thin.response()[own] - response[rows]) @ given[rows]
                    linear = thin.response_slope(name)[own] @ given[rows]
                    change[rows] = thin.mix(change[rows], linear, own)
                    change[rows] += thin.share_slope(name)[own, None, None] * handed_over
                out[cells] = change

        run_all(compute, batches(len(inflow), self.material.size**2))
        return result


def _step_back(basis: Basis, response: np.ndarray) -> np.ndarray:
    """What the lift added to the response, to first order: then it costs only its square."""
    inflow, outflow = basis.trace_slopes(basis.vary("mua"))
    slope = np.linalg.solve(basis.inflow, outflow - inflow @ response.mT)
    return basis.lift[:, None, None] * slope.mT

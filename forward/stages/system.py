"""The equations of one subdomain, factorised; and their solution for one load."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.stiffness import Stiffness
from forward.engines.base import Factors, Matrices
from forward.engines.nested import NestedPlan
from forward.interface.solver import Saved
from forward.light.loads import Load
from forward.light.optodes import Optodes
from forward.stages.subdomain import Subdomain
from forward.stages.update import Update
from forward.support.arrays import batches
from forward.support.errors import warn


class System:
    """A subdomain filled from the whole mesh's `coefficients` `(3, cells)`: its `stiffness`, and
    the engine's `factors` of it. Both may come from arrays that `export` gave.

    Given the system of an `earlier` medium, it borrows that one's factors for as long as it pays.
    """

    def __init__(
        self,
        rule: ElementRule,
        subdomain: Subdomain,
        coefficients: np.ndarray,
        saved: Saved = None,
        earlier: System | None = None,
        derivatives: bool = False,
    ) -> None:
        self.subdomain = subdomain
        self.numbering = subdomain.numbering
        self.table: np.ndarray | None = None
        self.update: Update | None = None
        if (
            earlier is not None
            and isinstance(subdomain.plan, NestedPlan)
            and earlier.subdomain.numbered_as(subdomain)
        ):
            self.stiffness = Stiffness(rule, self.numbering, coefficients)
            borrowed = (earlier.update or earlier).factors
            self.update = Update(self.stiffness, subdomain.plan, borrowed)
            return
        if saved is not None:
            try:
                self.stiffness = Stiffness(rule, self.numbering, coefficients, saved["table"])
                self.factors = self._factorize(saved)
                if self._is_sound():
                    return
            except (KeyError, IndexError, ValueError):
                pass
            warn(
                "The saved factors do not fit this release's solver, so the offline stage runs "
                "again from the saved model. Save it anew to skip that next time."
            )
        self.stiffness = Stiffness(rule, self.numbering, coefficients, derivatives=derivatives)
        self.factors = self._factorize(None)

    def _factorize(self, saved: Saved) -> Factors:
        stiffness = self.stiffness
        matrices = Matrices(stiffness.pool, stiffness.base, stiffness.rule.symmetric)
        return self.subdomain.plan.factorize(matrices, saved)

    @cached_property
    def factors(self) -> Factors:
        self.update = None
        return self._factorize(None)

    def release(self) -> None:
        """Free the factors. They are computed again if they are needed."""
        vars(self).pop("factors", None)

    def export(self) -> dict[str, np.ndarray]:
        return {"table": self.stiffness.pool} | self.factors.export()

    def _is_sound(self) -> bool:
        """Whether restored arrays still solve this release's equations, on random values."""
        numbering = self.numbering
        stiffness = self.stiffness
        random = np.random.default_rng(0)
        every = np.arange(len(numbering.cells))
        ports = self.subdomain.ports
        sample = random.choice(every, 16)
        checks = []

        def compare(items: np.ndarray, batch: Condensed, which: np.ndarray, _: np.ndarray) -> None:
            checks.append((stiffness.matrices(sample[items]), batch.matrix.value[which]))

        stiffness.visit(sample, compare)
        values = random.random((numbering.unknowns, 1))
        border = slice(numbering.unknowns - ports, None)
        work = self.factors.condense(stiffness.times(values), every)
        checks.append((work[border], self.factors.schur @ values[border]))
        checks.append((self.factors.substitute(work, values[border], every), values))
        return all(np.linalg.norm(a - b) <= 1e-6 * np.linalg.norm(b) for a, b in checks)

    def tabulate(self) -> None:
        """Solve once for every inflow, so that any face's values are then one product."""
        numbering = self.numbering
        loads = numbering.on_unknowns(self.stiffness.inflow_loads)
        every = np.arange(len(numbering.cells))
        self.table = np.empty(loads.shape, loads.dtype)
        for part in batches(loads.shape[1], loads.shape[0], table_batch(self.table.size)):
            work = self.factors.condense(loads[:, part].toarray(), numbering.wall_cells)
            self.table[:, part] = self.factors.substitute(work, work[:0], every)


def table_batch(entries: int) -> int:
    """Numbers that `tabulate` solves for at once. Each batch reads all the factors, so they are
    few."""
    return min(entries, max(1 << 23, entries // 12))


class FaceValues:
    """The solution of a `system` under a `load`, worked out for the cells that are asked for.

    `on_ports` is the load that elimination leaves there. The values there are 0 until `close`.
    """

    def __init__(self, system: System, load: Load, transpose: bool = False) -> None:
        self.system = system
        self.load = load
        self.transpose = transpose
        numbering = system.numbering
        stiffness = system.stiffness
        vector = load.vector(stiffness, transpose)
        self._direct = vector[numbering.terminals]
        self._work = numbering.on_unknowns(vector)
        self._tabulated = system.table is not None and load.inflow is not None
        lit = load.lit(stiffness)
        update = system.update
        iterated = update.solve(self._work, lit, transpose) if update else None
        if iterated is None and not self._tabulated:
            self._work = system.factors.condense(self._work, lit, transpose)
        self.on_ports = self._work[numbering.unknowns - system.subdomain.ports :]
        self.close(np.zeros_like(self.on_ports))
        if iterated is not None:
            self._values = iterated
            self._solved[:] = True

    def close(self, ports: np.ndarray) -> None:
        self.ports = ports
        self._solved = np.zeros(len(self.system.numbering.cells), bool)
        self._values = ports[:0]

    def values(self, cells: np.ndarray | None = None) -> np.ndarray:
        """`(unknowns, columns)`, right on the faces of `cells`; by default of all.

        The last solve serves while it can.
        """
        system = self.system
        cells = np.arange(len(self._solved)) if cells is None else cells
        if not self._solved[cells].all():
            self._solved[:] = self._tabulated
            self._solved[cells] = True
            if system.table is not None and self.load.inflow is not None:
                self._values = system.table @ self.load.inflow.reshape(system.table.shape[1], -1)
            else:
                self._values = system.factors.substitute(
                    self._work, self.ports, cells, self.transpose
                )
        return self._values

    def vector(self) -> np.ndarray:
        """`(rows, columns)`: the values of all faces, and the strengths of the terminals."""
        values = self.values()
        diffuse = self.load.diffuse
        cells = self.load.emission
        if cells is None:
            cells = np.zeros((len(self._solved), values.shape[1]))
        return self.system.numbering.vector(values, diffuse, cells)

    def _outputs(self, terminals: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if not len(cells):
            return self._direct[:0]
        rows = self.system.stiffness.terminals(self.transpose)[terminals]
        on_unknowns = self.system.numbering.on_unknowns(rows.T).T
        return self._direct[terminals] - on_unknowns @ self.values(cells)

    def _escaping(self, walls: np.ndarray) -> np.ndarray:
        """The scattered power `(walls, columns)` that escapes through each of these."""
        return self._outputs(walls, self.system.numbering.wall_cells[walls])

    def readings(self, detectors: Optodes) -> np.ndarray:
        """`(columns, detectors)`."""
        scattered = detectors.read(self._escaping(detectors.walls))
        return scattered + (self.load.beam.readings() if self.load.beam else 0)

    def escaped(self) -> np.ndarray:
        scattered = self._escaping(np.arange(len(self.load.diffuse))).sum(axis=0)
        return scattered + (self.load.beam.escaped() if self.load.beam else 0)

    def fluence(self, cells: np.ndarray) -> np.ndarray:
        """Cell means, `(cells, columns)`."""
        numbering = self.system.numbering
        fluence = self._outputs(len(numbering.walls) + cells, cells)
        if self.load.beam:
            volumes = self.system.stiffness.rule.shapes.volumes[numbering.cells[cells], None]
            fluence += self.load.beam.deposit(len(numbering.cells))[cells] / volumes
        return fluence


def fluence_in(cells: np.ndarray, inner: FaceValues, outer: Callable[[], FaceValues]) -> np.ndarray:
    """`(cells, columns)` in sorted cells of the mesh. `outer` is solved only if it is needed."""
    own = inner.system.numbering.cells
    inside = np.isin(cells, own)
    within = inner.fluence(np.searchsorted(own, cells[inside]))
    if inside.all():
        return within
    rest = outer()
    fluence = np.empty((len(cells), within.shape[1]), within.dtype)
    fluence[inside] = within
    fluence[~inside] = rest.fluence(np.searchsorted(rest.system.numbering.cells, cells[~inside]))
    return fluence

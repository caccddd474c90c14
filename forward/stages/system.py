"""The equations of one subdomain, factorised; and their solution for one load."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.stiffness import Stiffness
from forward.engines.base import Factors, Matrices
from forward.engines.nested import NestedPlan
from forward.interface.solver import Saved
from forward.light.loads import Load
from forward.light.optodes import Optodes
from forward.stages.refinement import Refinement
from forward.stages.subdomain import Subdomain
from forward.stages.update import Update
from forward.support.arrays import batches, dense
from forward.support.errors import warn
from forward.support.memory import give_back, require_memory


class System:
    """A subdomain filled from the whole mesh's `coefficients` `(3, cells)`: its `stiffness`, and
    the engine's `factors` of it. Both may come from arrays that `export` gave.

    Given the system of an `earlier` medium, it borrows that one's factors for as long as it pays.
    Its own may be in `single` precision, for as long as refining succeeds. Either is an
    `iteration`, in whose place the `factors` are made when it gives up.
    """

    def __init__(
        self,
        rule: ElementRule,
        subdomain: Subdomain,
        coefficients: np.ndarray,
        saved: Saved = None,
        earlier: System | None = None,
        derivatives: bool = False,
        single: bool = False,
    ) -> None:
        self.subdomain = subdomain
        self.numbering = subdomain.numbering
        self.table: np.ndarray | None = None
        self.iteration: Update | Refinement | None = None
        self._single = single
        if saved is not None and not single and self._restore(rule, coefficients, saved):
            return
        self.stiffness = Stiffness(rule, self.numbering, coefficients, derivatives=derivatives)
        plan = subdomain.plan
        if earlier and isinstance(plan, NestedPlan) and earlier.subdomain.numbered_as(subdomain):
            self.iteration = Update(self.stiffness, plan, (earlier.iteration or earlier).factors)
        elif not self._refine():
            self.factors = self._factorize()

    def _restore(
        self, rule: ElementRule, coefficients: np.ndarray, saved: Mapping[str, np.ndarray]
    ) -> bool:
        with suppress(KeyError, IndexError, ValueError):
            self.stiffness = Stiffness(rule, self.numbering, coefficients, saved["table"])
            self.factors = self._factorize(saved)
            if self._is_sound():
                return True
        vars(self).pop("factors", None)
        warn(
            "The saved factors do not fit this release's solver, so the offline stage runs "
            "again from the saved model. Save it anew to skip that next time."
        )
        return False

    @property
    def _matrices(self) -> Matrices:
        return Matrices(self.stiffness.pool, self.stiffness.base, self.stiffness.rule.symmetric)

    def _factorize(self, saved: Saved = None) -> Factors:
        return self.subdomain.plan.factorize(self._matrices, saved)

    def _refine(self) -> bool:
        """Factorise in single precision, if that is wanted and succeeds."""
        plan = self.subdomain.plan
        if self._single and isinstance(plan, NestedPlan):
            with suppress(np.linalg.LinAlgError):
                factors = plan.factorize(self._matrices, single=True)
                self.iteration = Refinement(self.stiffness, factors)
            give_back()
        return self.iteration is not None

    @cached_property
    def factors(self) -> Factors:
        if self._single:
            require_memory(
                self.stiffness.pool.itemsize * self.subdomain.plan.entries(),
                "This medium defeats factors in single precision, and in double the factorisation",
                "Use larger cells, or give voids a little scattering.",
            )
        self._single = False
        self.iteration = None
        return self._factorize()

    def iteration_now(self) -> Update | Refinement | None:
        """What solves in the `factors`' place, if anything does."""
        if self.iteration is None and "factors" not in vars(self):
            self._refine()
        return self.iteration

    def release(self) -> None:
        """Free the factors. They are computed again if they are needed."""
        vars(self).pop("factors", None)
        self.iteration = None

    def export(self) -> Saved:
        """None in single precision, which was chosen for this machine's memory."""
        return None if self._single else {"table": self.stiffness.pool} | self.factors.export()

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
        lit = load.lit(stiffness)
        self._tabulated = system.table is not None and load.inflow is not None
        self._iterated: np.ndarray | None = None
        if (iteration := system.iteration_now()) and self._iterate(iteration, lit):
            return
        vector = load.vector(stiffness, transpose)
        self._direct = vector[numbering.terminals]
        self._work = numbering.fold(vector)
        if not self._tabulated:
            self._work = system.factors.condense(self._work, lit, transpose)
        self.on_ports = self._work[numbering.unknowns - system.subdomain.ports :]
        self.close(np.zeros_like(self.on_ports))

    def _iterate(self, iteration: Update | Refinement, lit: np.ndarray) -> bool:
        """Solve everywhere, in the load's own memory. Returns whether that succeeded."""
        numbering = self.system.numbering
        vector = self.load.vector(self.system.stiffness, self.transpose)
        self._direct = sparse.csr_array(vector[numbering.terminals])
        if not iteration.solve(numbering.fold(vector), lit, self.transpose):
            return False
        self._iterated = vector
        self.on_ports = self.ports = vector[:0]
        self._values = vector[: numbering.unknowns]
        self._solved = np.ones(len(numbering.cells), bool)
        return True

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

    def vector(self, out: np.ndarray | None = None) -> np.ndarray:
        """`(rows, columns)`: the values of all faces, and the strengths of the terminals."""
        numbering = self.system.numbering
        values = self.values()
        vector = self._iterated if out is None else out
        if vector is None:
            vector = np.empty((numbering.size, values.shape[1]), values.dtype)
        if vector is not self._iterated:
            vector[: len(values)] = values
        terminals = vector[numbering.terminals]
        terminals[: len(numbering.walls)] = self.load.diffuse
        emission = self.load.emission
        terminals[len(numbering.walls) :] = 0 if emission is None else emission
        return numbering.unfold(vector)

    def _outputs(self, terminals: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if not len(cells):
            return dense(self._direct[:0])
        rows = self.system.stiffness.terminals(self.transpose)[terminals]
        on_unknowns = self.system.numbering.on_unknowns(rows.T).T
        return dense(self._direct[terminals]) - on_unknowns @ self.values(cells)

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

"""The timing tables of Fu and Tang, on one thread, for both engines and both baselines.

Case II's online stage includes the region's cell responses and the solution everywhere. Ours
include the cell responses; the baselines start from the assembled matrix. Every method gets every
size that fits in memory.
"""

import sys
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import otrecon as ot
from tests.benchmarks.harness import (
    fresh,
    hardware,
    ilu_gmres,
    row,
    run,
    same,
    settled,
    superlu,
    table,
)
from tests.forward.sparse_baseline import Assembled

ENGINES = "nested", "layered"
COLUMNS = [f"{e.title()}, Case {c}" for e in ENGINES for c in ("I", "II")]
# SuperLU counts its work space in 32 bits, which the factors of a larger matrix overflow.
MATRIX_BYTES = 1.4e9
# The ordering that `superlu` finds fastest at 40×40. Trying all three in each row would take hours.
ORDERING = "COLAMD"


def case_one(example, engine):
    """Like each method below: offline and online seconds, and the fluence."""
    model = example.model.replace(engine=engine)
    model.solver.chosen.layout.discretisation(1.0)
    offline, stage = settled(lambda: model.factorize(example.medium))
    return offline, *settled(lambda: stage.solve(example.inflow).fluence)


def case_two(example, engine):
    model, medium = example.model.replace(engine=engine), example.medium
    model.solver.chosen.layout.discretisation(1.0)
    offline, part = settled(lambda: model.restrict(medium, example.roi))
    return offline, *settled(lambda: part.factorize(medium).solve(example.inflow).fluence)


def baseline(example, method):
    model = example.model
    if (
        12
        * len(model.mesh.cells)
        * (model.mesh.cells.shape[1] * model.settings.direction_count // 2) ** 2
        > MATRIX_BYTES
    ):
        raise MemoryError
    system = Assembled(model, example.medium)
    inflow = model.factorize(example.medium)._on_faces(example.inflow)
    *times, solved = method(system.matrix, system.right_side(inflow[None])[:, 0], ORDERING)
    return *times, system.fluence(solved, inflow[None])[0]


def direct(matrix, right, ordering):
    factoring, lu = settled(lambda: superlu(matrix, ordering))
    return factoring, *settled(lambda: lu.solve(right))


def attempt(make, method):
    """The method's result, or None if the problem is too large for it."""
    try:
        with threadpool_limits(1):
            return method(make())
    except (MemoryError, ot.InputError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "GB of memory" in str(error) or "MALLOC" in str(error):
            return None
        raise


def measure(label, make):
    """Print one row. Returns the offline and online seconds of Case I, by engine."""
    methods = [partial(case, engine=e) for e in ENGINES for case in (case_one, case_two)]
    methods += [partial(baseline, method=m) for m in (direct, ilu_gmres)]
    results = [fresh(attempt, make, method) for method in methods]
    for result, within in zip(results[1:], [1e-6] * 4 + [1e-4], strict=True):
        if result and results[0]:
            same(result[2], results[0][2], within)
    row(label, *(f"{r[0]:.3g}; {r[1]:.2g}" if r else "too large" for r in results))
    return {e: r[:2] for e, r in zip(ENGINES, results[:4:2], strict=True) if r}


def series(title, name, sizes, make, growth=True):
    """`make` turns a size into a function that builds the example."""
    table(f"{title}; {ORDERING}. Seconds offline; online", name, *COLUMNS, "SuperLU", "ILU; GMRES")
    found = [measure(f"{size:,}", make(size)) for size in sizes]
    for engine in ENGINES if growth else ():
        points = [(size, *t[engine]) for size, t in zip(sizes, found, strict=True) if engine in t]
        if len(points) < 2:
            continue
        x, *times = np.log(points).T
        offline, online = (np.polyfit(x, t, 1)[0] for t in times)
        print(f"{engine}, Case I: offline grows as the power {offline:.1f}, online as {online:.1f}")


def slab(cells=10_000, directions=16, eps=1.0):
    return partial(ot.paper.example1, cells, directions, eps=eps, uniform=True)


def square(side=20, directions=24, eps=1.0):
    return partial(ot.paper.example3, side, directions, eps=eps)


def example1():
    series("Example 1, 16 directions", "Cells", (10_000, 20_000, 40_000, 80_000, 160_000), slab)
    counts = 16, 32, 64, 128, 256
    series("Example 1, 10,000 cells", "Directions", counts, lambda m: slab(directions=m))


def example3():
    series("Example 3, 24 directions", "Side", (10, 20, 30, 40, 80), square)
    series("Example 3, 20×20", "Directions", (24, 40, 60, 84), lambda m: square(directions=m))


def thickness():
    series(
        "Example 1, 10,000 cells, 16 directions", "ε", (1e-2, 1e-4), lambda e: slab(eps=e), False
    )
    series("Example 3, 20×20, 24 directions", "ε", (1e-3,), lambda e: square(eps=e), False)


def main(names=None):
    print(hardware())
    with threadpool_limits(1):
        run(example1, example3, thickness, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

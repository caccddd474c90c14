"""The timing tables of Fu and Tang, on one thread, for both engines and both baselines.

Case II's online stage includes the region's cell responses and the solution everywhere. Ours
include the cell responses; the baselines start from the assembled matrix.
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

import otrecon as ot
from tests.benchmarks.harness import (
    best_ordering,
    hardware,
    ilu_gmres,
    once,
    row,
    run,
    same,
    superlu,
    table,
)
from tests.forward.sparse_baseline import Assembled

# Bytes beyond which a method sits a size out. Baselines are judged by their matrix.
LAYERED_MEMORY, MATRIX_MEMORY = 3.5e9, 1.4e9
COLUMNS = [f"{e}, {c}" for e in ("Nested", "Layered") for c in ("Case I", "Case II")]


def direct(matrix, right, ordering):
    factoring, lu = once(lambda: superlu(matrix, ordering))
    return factoring, *once(lambda: lu.solve(right))


def baseline(method, system, right, ordering, expected):
    try:
        offline, online, solved = method(system.matrix, right, ordering)
    except (MemoryError, RuntimeError):
        return "out of memory"
    same(system.fluence(solved)[0], expected, 1e-4 if method is ilu_gmres else 1e-6)
    return f"{offline:.3g}; {online:.2g}"


def measure(label, example, ordering, layered):
    """One row: offline and online seconds of each method. Returns them for Case I by engine."""
    medium, cells, case_one, expected = example.medium, [], {}, None
    for engine in ("nested", "layered"):
        model = example.model.replace(engine=engine)
        if engine == "layered" and model._footprint() > layered:
            cells += ["", ""]
            continue
        model._scheme(1.0)
        offline, stage = once(lambda model=model: model.factorize(medium))
        online = min(once(lambda s=stage: s.solve(example.inflow))[0] for _ in range(2))
        found = stage.solve(example.inflow).fluence
        expected = found if expected is None else expected
        same(found, expected, 1e-6)
        inflow = stage._on_faces(example.inflow)[None]
        case_one[engine] = offline, online
        del stage
        condensing, part = once(lambda model=model: model.restrict(medium, example.roi))
        update, found = once(lambda p=part: p.factorize(medium).solve(example.inflow).fluence)
        same(found, expected, 1e-6)
        del part
        cells += [f"{offline:.3g}; {online:.2g}", f"{condensing:.3g}; {update:.2g}"]
    mesh = example.model.mesh
    if 12 * len(mesh.cells) * (mesh.cells.shape[1] * example.model._pairs) ** 2 > MATRIX_MEMORY:
        cells += ["", ""]
    else:
        system = Assembled(example.model, medium)
        right = system.right_side(inflow)[:, 0]
        cells += [
            baseline(method, system, right, ordering, expected) for method in (direct, ilu_gmres)
        ]
    row(label, *cells)
    return case_one


def series(title, name, sizes, make, growth=True, layered=LAYERED_MEMORY):
    smallest = make(sizes[0])
    ordering = best_ordering(Assembled(smallest.model, smallest.medium).matrix)
    table(f"{title}; {ordering}. Seconds offline; online", name, *COLUMNS, "SuperLU", "ILU; GMRES")
    found = [measure(f"{size:,}", make(size), ordering, layered) for size in sizes]
    for engine in ("nested", "layered") if growth else ():
        points = [(size, *t[engine]) for size, t in zip(sizes, found, strict=True) if engine in t]
        if len(points) < 2:
            continue
        x, *times = np.log(points).T
        offline, online = (np.polyfit(x, t, 1)[0] for t in times)
        print(f"{engine}, Case I: offline grows as the power {offline:.1f}, online as {online:.1f}")


def example1():
    def make(cells=10_000, directions=16, eps=1.0):
        return ot.paper.example1(cells, directions, eps=eps, uniform=True)

    series(
        "Example 1, 10,000 cells, 16 directions", "ε", (1, 1e-2, 1e-4), lambda e: make(eps=e), False
    )
    series("Example 1, 16 directions", "Cells", (10_000, 20_000, 40_000, 80_000, 160_000), make)
    series(
        "Example 1, 10,000 cells",
        "Directions",
        (16, 32, 64, 128, 256),
        lambda m: make(directions=m),
    )


def example3():
    make = ot.paper.example3
    series("Example 3, 20×20, 24 directions", "ε", (1, 1e-3), lambda e: make(20, eps=e), False)
    series("Example 3, 24 directions", "Side", (10, 20, 30, 40, 80), make)


def example3_directions():
    """The layered engine takes minutes a row at 20×20, so its growth is measured at 10×10."""
    make = ot.paper.example3
    series("Example 3, 20×20", "Directions", (24, 40, 60, 84), lambda m: make(20, m), layered=0)
    series("Example 3, 10×10", "Directions", (12, 24, 40), lambda m: make(10, m))


def main(names=None):
    print(hardware())
    with threadpool_limits(1):
        run(example1, example3, example3_directions, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

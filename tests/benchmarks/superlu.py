"""The paper's examples against SciPy's solvers, on one thread each unless a row says otherwise.

Every timed call does its whole work: only index plans and geometry outlive a call.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import otrecon as ot
from tests.benchmarks.fits import phantom
from tests.benchmarks.harness import (
    best_ordering,
    cost,
    fresh,
    hardware,
    ilu_gmres,
    once,
    ratio,
    resident,
    row,
    run,
    same,
    seconds,
    stages,
    superlu,
    table,
)
from tests.forward.sparse_baseline import Assembled

RANDOM = np.random.default_rng(0)


def with_probe(example):
    mesh = example.model.mesh
    return example.model.replace(probe=ot.Probe.ring(mesh, 16, width=0.05))


def changed(medium, roi):
    """A different value in every cell of the region, so that no two are alike."""
    return medium.paint(roi, mua=RANDOM.uniform(0.3, 0.7, roi.sum()), mus=0.5)


def case_one():
    example = ot.paper.example3(40)
    model, medium = example.model, example.medium
    setup = once(lambda: (model.prepare(), model.solver.chosen.layout.discretisation(1.0)))[0]
    system = Assembled(model, medium)
    ordering = fresh(best_ordering, system.matrix)
    cells, factorise = stages(model, medium)
    table(
        f"Case I, Example 3 at 40×40; SuperLU with {ordering}",
        "What",
        "Ours, s",
        "Baseline, s",
        "Ratio",
    )
    ours, theirs = seconds(factorise, lambda: superlu(system.matrix, ordering), repeats=3)
    ratio("Factorisation, against SuperLU", ours, theirs)

    ours_online, lu = model.factorize(medium), superlu(system.matrix, ordering)
    inflow = RANDOM.random((32, len(ours_online.positions), 24))
    right = system.right_side(inflow)
    same(ours_online.solve(inflow).fluence, system.fluence(lu.solve(right), inflow))
    online = lambda: ours_online.solve(inflow), lambda: lu.solve(right)
    batch, theirs = seconds(*online, repeats=15)
    ratio("Online, 32 sources, against SuperLU's solves", batch, theirs)
    with threadpool_limits(2):
        ratio("The same on two threads each", *seconds(*online, repeats=15))
    single = seconds(lambda: ours_online.solve(inflow[0]), lambda: lu.solve(right[:, 0]))
    ratio("Online, 1 source, against SuperLU's solve", *single)
    ilu, iterate, solved = ilu_gmres(system.matrix, right[:, 0], ordering)
    same(ours_online.solve(inflow[:1]).fluence, system.fluence(solved, inflow[:1]), 1e-6)
    ratio(
        "Online per source, against GMRES with its ILU, as the paper counts",
        batch / 32,
        ilu + iterate,
    )
    ratio("Online per source, against GMRES with the ILU given", batch / 32, iterate)

    # Not one of SuperLU's own orderings: our dissection, in which the unknowns are numbered.
    given = seconds(
        lambda: splu(system.matrix, permc_spec="NATURAL", diag_pivot_thresh=0.01), repeats=3
    )
    ratio("Factorisation, against SuperLU given our ordering", ours, given[0])
    cost(
        "Elements, as a share of the offline stage",
        *seconds(cells, lambda: model.factorize(medium), repeats=11),
    )
    square = RANDOM.random((2000, 2000))
    ours, product = seconds(factorise, lambda: square @ square)
    operations = model.solver.choice(model.optics(medium)).whole.plan.operations()
    rate, peak = operations / ours, 2 * 2000**3 / product
    print(f"\nSet-up once per mesh: {setup:.2g} s. Factorising runs at {rate / 1e9:.0f} GFLOP/s,")
    print(f"{rate / peak:.0%} of the {peak / 1e9:.0f} GFLOP/s of a 2000×2000 matrix product.")


def case_two():
    example = ot.paper.example3(80)
    model, roi = with_probe(example), example.roi
    medium = changed(example.medium, roi)
    offline, restricted = once(lambda: model.restrict(example.medium, roi))
    same(restricted(medium), model(medium))
    table("Case II, Example 3 at 80×80", "What", "Ours, s", "Baseline, s", "Ratio")
    ratio(
        "Update of 4% of the cells, with readings, against a full solve",
        *seconds(lambda: restricted(medium), lambda: model(medium), repeats=3),
    )
    updates = []
    for side in (80, 40):
        example = ot.paper.example3(side)
        half = 4 / side
        roi = example.model.mesh.box((0.5 - half,) * 2, (0.5 + half,) * 2)
        part, medium = (
            with_probe(example).restrict(example.medium, roi),
            changed(example.medium, roi),
        )
        updates.append(lambda part=part, medium=medium: part(medium))
    cost(
        "A region of 8×8 cells in 80×80, against the same in 40×40", *seconds(*updates, repeats=21)
    )
    print(f"\nThe offline stage of Case II takes {offline:.2g} s, set-up included.")


def derivatives():
    example = ot.paper.example3(40)
    model, medium = with_probe(example), example.medium

    def loss(mua, mus):
        return jnp.sum(model(medium.replace(mua=mua, mus=mus)) ** 2)

    compiled = [jax.jit(loss), *(jax.jit(jax.value_and_grad(loss, args)) for args in (0, (0, 1)))]
    compiling = once(lambda: [f.lower(medium.mua, medium.mus).compile() for f in compiled])[0]
    calls = [lambda f=f: jax.block_until_ready(f(medium.mua, medium.mus)) for f in compiled]

    def both():
        jacobian = model.jacobian(medium)
        return jacobian.mua, jacobian.mus

    value, *others = seconds(*calls, lambda: model.jacobian(medium).mua, both, repeats=11)
    table("Derivatives, Example 3 at 40×40, 16×16 optodes", "What", "Ours, s", "Value, s", "Ratio")
    names = [
        f"{kind} in {which}"
        for kind in ("Value and gradient", "Jacobian")
        for which in ("mua", "mua and mus")
    ]
    for name, spent in zip(names, others, strict=True):
        cost(name, spent, value)
    print(f"\nCompiling the three functions takes {compiling:.2g} s.")


def peak_of(gradient):
    example = ot.paper.example3(80)
    if gradient:
        model = with_probe(example)
        jax.grad(lambda mua: model(example.medium.replace(mua=mua)).sum())(example.medium.mua)
    else:
        example.solve()
    return resident("VmHWM"), example.model.solver.memory(None).peak / 1e9


def memory_of_iterations():
    model, data, tissue = phantom(6)
    sizes = []
    ot.reconstruct(
        model,
        data,
        tissue,
        noise=0.01,
        beta=1.0,
        optimizer=optax.adam(1e-3),
        max_iterations=200,
        progress=False,
        callback=lambda _: sizes.append(resident("VmRSS")),
    )
    return len(sizes), sizes[19], sizes[-1]


def memory():
    if not Path("/proc/self/status").exists():
        return print("\nMemory is measured on Linux only.")
    table("Memory of a fresh process, with JAX loaded", "What", "GB")
    peak, estimate = fresh(peak_of, False)
    row(f"Peak of Example 3 at 80×80 (estimated before the start: {estimate:.2f})", peak)
    row("The same with a gradient for 16×16 optodes", fresh(peak_of, True)[0])
    count, early, late = fresh(memory_of_iterations)
    row(f"A reconstruction at iteration 20, and at {count}", f"{early:.3f}, {late:.3f}")


def slab():
    table(
        "1D, Example 1, 16 directions, online for 32 inflows",
        "Cells",
        "Ours, s",
        "SuperLU, s",
        "Ratio",
    )
    inflow = RANDOM.random((32, 2, 16))
    for cells in (10_000, 40_000):
        example = ot.paper.example1(cells, uniform=True)
        system = Assembled(example.model, example.medium)
        right, ordering = system.right_side(inflow), fresh(best_ordering, system.matrix)
        ours, lu = example.model.factorize(example.medium), superlu(system.matrix, ordering)
        same(ours.solve(inflow).fluence, system.fluence(lu.solve(right), inflow))
        ratio(
            f"{cells:,}", *seconds(lambda a=ours: a.solve(inflow), lambda a=lu, b=right: a.solve(b))
        )


def main(names=None):
    print(hardware())
    # Some runs stop at a set number of iterations on purpose.
    warnings.simplefilter("ignore", ot.DataWarning)
    with threadpool_limits(1):
        run(case_one, case_two, derivatives, memory, slab, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

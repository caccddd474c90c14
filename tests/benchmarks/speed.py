"""Transport at the price of diffusion: `python -m tests.benchmarks.speed [PART ...]`.

Both sides of a row run in turns, after a warm-up, on one thread unless the row says otherwise.
It needs the `baselines` extra, Linux, a git checkout, and for the head its public files.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from itertools import count
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import otrecon as ot
from forward.engines.base import Matrices, assemble
from forward.light.loads import Load
from tests.benchmarks import bodies
from tests.benchmarks.baselines import Pardiso, Redbird
from tests.benchmarks.harness import (
    cost,
    fresh,
    hardware,
    once,
    ratio,
    resident,
    row,
    run,
    same,
    seconds,
    stages,
    table,
)

CHECKOUT, RELEASE = Path(__file__).resolve().parents[2], "a828102"
SEEDS = count(1)
COLUMNS = "What", "Ours, s", "Baseline, s", "Baseline ÷ ours"


def another(medium, where=True):
    """A medium not seen before, so that no side can answer from a cache."""
    mua = np.where(where, bodies.uneven(len(medium.mua), next(SEEDS)), medium.mua)
    return medium.replace(mua=mua)


def redbird():
    model, medium = bodies.slab()

    def prepare():
        return Redbird(bodies.SIZE, bodies.CELL, model.probe, bodies.INDEX)

    def fields(prepared, method):
        mua = bodies.uneven(len(prepared.nodes), next(SEEDS))
        return prepared.fields(mua, method=method, nthread=1, spd=True)[1]

    prepared, methods = prepare(), ("pardiso", "cg", "cg+amg", "blqmr")
    times = seconds(*(lambda m=m: fields(prepared, m) for m in methods), repeats=1)
    best = methods[times.argmin()]
    print("\nRedbird's solvers:", *(f"{m} {t:.2f} s;" for m, t in zip(methods, times, strict=True)))

    def ours():
        model, medium = bodies.slab()
        return model.jacobian(medium).mua

    def theirs(jacobian):
        prepared = prepare()
        return jacobian(prepared, fields(prepared, best))

    table(f"The slab against Redbird, with {best}", *COLUMNS)
    whole, exact, nodal = seconds(
        ours, lambda: theirs(Redbird.jacobian), lambda: theirs(Redbird.nodal_jacobian)
    )
    ratio("From nothing to readings and Jacobian", whole, exact)
    ratio("The same, against its nodal approximation of the Jacobian", whole, nodal)
    times = seconds(lambda: model(another(medium)), lambda: fields(prepared, best))
    ratio("Readings for a new medium", *times)


def against_pardiso(name, model, medium, repeats):
    system = model.factorize(medium).factored.offline
    optodes = system.discretisation.sources, system.discretisation.detectors
    lights = np.hstack([each.load() for each in optodes])[:, :32]
    plan, stiffness, load = system.inner.subdomain.plan, system.inner.stiffness, Load(lights)
    matrices, factors = Matrices(stiffness.pool, stiffness.base, True), system.inner.factors
    matrix = assemble(system.inner.subdomain.graph, plan.starts, plan.unknowns, matrices)

    def one_way(two_levels):
        solver = Pardiso(matrix, i24=two_levels)
        spent = once(solver.factorize)[0]
        solver.free()
        return spent

    theirs = Pardiso(matrix, i24=int(one_way(1) < one_way(0)))
    square = np.random.default_rng(0).random((3000, 3000))
    own, other, product = seconds(
        lambda: plan.factorize(matrices), theirs.factorize, lambda: square @ square, repeats=repeats
    )
    table(f"The {name} against PARDISO: {plan.unknowns:,} unknowns", *COLUMNS)
    ratio("Factorisation", own, other)
    every = np.arange(len(model.mesh.volumes))
    right = load.vector(stiffness, False)[: plan.unknowns]
    dense = np.random.default_rng(0).random(right.shape)

    def solve(right, lit):
        return factors.substitute(factors.condense(right, lit), right[:0], every)

    for what, given, lit in (
        ("Online: the light of 32 optodes, everywhere", right, load.lit(stiffness)),
        ("Online: 32 sources that each fill the body", dense, every),
        ("Online: one such source", dense[:, :1].copy(), every),
    ):
        columns = np.asfortranarray(given)
        pair = lambda a=given, b=lit: solve(a, b), lambda a=columns: theirs.solve(a)
        same(pair[0](), pair[1]().reshape(given.shape))
        ratio(what, *seconds(*pair, repeats=repeats))
    theirs.free()
    rate, peak = plan.operations() / own / 1e9, 2 * 3000**3 / product / 1e9
    print(f"\n{plan.operations() / 1e9:.0f} GFLOP,", end=" ")
    print(f"at {rate:.1f} GFLOP/s: {rate / peak:.0%} of a matrix product's {peak:.1f}.")


def pardiso():
    against_pardiso("slab", *bodies.slab(), 5)
    if bodies.has_head():
        against_pardiso("head", *bodies.head(), 3)


def elements():
    table("Elements and their slopes", "Body", "Elements, s", "Value and gradient, s", "Share")
    for name, (model, medium) in {"Slab": bodies.slab(), "Disc": bodies.disc("all")}.items():
        build, every = stages(model, medium)[0], np.arange(len(medium.mua))
        gradient = jax.value_and_grad(
            lambda mua, a=model, b=medium: jnp.log(a(b.replace(mua=mua))).sum()
        )
        times = seconds(
            lambda a=build, b=every: a().each_matrix(b, lambda *_: None, ["mua"]),
            lambda a=gradient, b=medium: jax.block_until_ready(a(b.mua)),
        )
        cost(name, *times)


def whole_head():
    def work():
        model, medium = bodies.head()
        near = np.linalg.norm(model.probe.sources[:, None] - model.probe.detectors, axis=2) < 40
        return model.linearize(medium).rows("mua", near, np.ones(len(model.mesh.volumes), bool))

    with threadpool_limits(2):
        spent, jacobian = once(work)
    return *jacobian.shape, spent, resident()


def head():
    if bodies.has_head():
        table("The head from its files, on two cores", "Pairs", "Cells", "Seconds", "Peak, GB")
        row(*fresh(whole_head))


def case_two():
    model, medium = bodies.slab()
    centre, radius = bodies.SIZE / 2, (0.03 * bodies.SIZE.prod() / (4 / 3 * np.pi)) ** (1 / 3)
    roi = model.mesh.sphere(centre, radius)
    restricted, new = model.restrict(medium, roi), another(medium, roi)
    same(restricted(new), model(new))
    table(f"Case II in a ball of {roi.mean():.1%} of the slab, against the whole slab", *COLUMNS)
    times = seconds(lambda: restricted(another(medium, roi)), lambda: model(another(medium, roi)))
    ratio("An update with readings", *times)
    row("The offline stage", seconds(lambda: model.restrict(medium, roi))[0], "", "")


DISC = """
import sys, time
import numpy as np
import otrecon as ot
phantom, settings = ot.phantoms.disc(), {"angular": sys.argv[1]} if sys.argv[1] else {}
mesh, random = phantom.mesh(2), np.random.default_rng(0)
model = ot.Model(mesh, phantom.probe(16), **settings)
for _ in sys.stdin:
    mua = random.uniform(0.005, 0.015, len(mesh.cells))
    print(float(np.log(model(phantom.background(mesh).replace(mua=mua))).mean()), flush=True)
"""


def disc():
    """Each version waits in a process of its own, and solves when it is told to."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=old, check=True)
        servers = [
            subprocess.Popen(
                [sys.executable, "-c", DISC, angular],
                cwd=folder,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for folder, angular in ((old, ""), (CHECKOUT, "all"), (CHECKOUT, "auto"))
        ]

        def ask(server):
            print(file=server.stdin, flush=True)
            return float(server.stdout.readline())

        same([ask(server) for server in servers[1:]], ask(servers[0]), 0.01)
        release, *ours = seconds(*(lambda s=s: ask(s) for s in servers), repeats=11)
        for server in servers:
            server.communicate()
    table(f"The demo's disc, every cell different, against release {RELEASE}", *COLUMNS)
    for angular, spent in zip(("all", "auto"), ours, strict=True):
        ratio(f'Readings with angular="{angular}"', spent, release)


def readings_of(size, cell):
    before = resident("VmRSS")
    with threadpool_limits(1):
        spent, (model, medium) = once(lambda: bodies.slab(size, cell))
        spent += once(lambda: model(medium))[0]
    return len(medium.mua), spent, resident() - before


def growth():
    table("From nothing to readings", "Slab", "Cells", "Seconds", "GB beyond the imports", "Ratio")
    scale, least = 10 ** (1 / 3), None
    for name, size, cell in (
        ("As it is", bodies.SIZE, bodies.CELL),
        ("Larger", 2 * np.round(scale * bodies.SIZE / 2 + 0.3), bodies.CELL),
        ("Finer", bodies.SIZE, bodies.CELL / scale),
    ):
        try:
            cells, spent, memory = fresh(readings_of, size, cell)
        except (MemoryError, ot.InputError) as refusal:
            row(name, "", "", refusal, "")
            continue
        least = least or memory
        row(name, cells, spent, memory, memory / least)


def cores():
    table("The offline stage", "Body", "Two cores, s", "One, s", "Ratio")
    for name, make, repeats in [("Slab", bodies.slab, 7), ("Head", bodies.head, 2)]:
        if make is bodies.slab or bodies.has_head():
            model, medium = make()

            def offline(threads, model=model, medium=medium):
                with threadpool_limits(threads):
                    model.factorize(medium)

            ratio(name, *seconds(lambda: offline(2), lambda: offline(1), repeats=repeats))


def update():
    many, medium = bodies.slab()
    one = many.replace(probe=ot.Probe(many.probe.sources[5:6], many.probe.detectors))
    scatter = np.random.default_rng(0).uniform(0.9, 1.1, (2, len(medium.mua)))
    table("`factorization.update` on the slab, against a fresh solve", *COLUMNS)
    for what, model, mua, mus in (
        ("One source; mua changes by up to 10%, cell by cell", one, scatter[0], 1),
        ("One source; so do mua and mus, on fixed degrees", one.adapted(medium), *scatter),
        ("One source; mua rises by 10% everywhere", one, 1.1, 1),
        ("One source; mua doubles", one, 2, 1),
        ("16 sources; mua changes by up to 10%", many, scatter[0], 1),
    ):
        old, new = model.factorize(medium), ot.Medium(medium.mua * mua, mus, n=medium.n)
        pair = (
            lambda old=old, new=new: old.update(new).solve().readings,
            lambda model=model, new=new: model.factorize(new).solve().readings,
        )
        same(pair[0]() / pair[1](), 1, 1e-9)
        ratio(what, *seconds(*pair))


def main(names=None):
    print(hardware())
    # A fit may stop at its limit on iterations, and a cap has pairs too close for its cells.
    warnings.simplefilter("ignore", ot.DataWarning)
    warnings.simplefilter("ignore", ot.ResolutionWarning)
    os.environ["NUMBA_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    parts = redbird, pardiso, elements, head, case_two, disc, growth, cores, update
    with threadpool_limits(1):
        run(*parts, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

"""The parts of `speed` that set us beside Redbird's diffusion and MKL's PARDISO."""

import numpy as np

import otrecon as ot
from forward.engines.base import Matrices, assemble
from forward.light.loads import Load
from forward.stages.refinement import Refinement
from tests.benchmarks import bodies
from tests.benchmarks.baselines import Pardiso, Redbird
from tests.benchmarks.harness import COMPARED, compare, once, row, same, seconds, table


def fastest(prepared, methods, **options):
    """The name of the fastest of Redbird's solvers, and its fields for a new medium."""

    def fields(prepared, method):
        mua = bodies.uneven(len(prepared.nodes), next(bodies.SEEDS))
        return prepared.fields(mua, method=method, nthread=1, **options)[1]

    times = seconds(*(lambda m=m: fields(prepared, m) for m in methods), repeats=1)
    best = methods[times.argmin()]
    print("\nRedbird's solvers:", *(f"{m} {t:.2f} s;" for m, t in zip(methods, times, strict=True)))
    return best, lambda prepared: fields(prepared, best)


def redbird():
    model, medium = bodies.slab()

    def prepare():
        return Redbird.box(bodies.SIZE, bodies.CELL, model.probe, bodies.INDEX)

    prepared = prepare()
    best, fields = fastest(prepared, ("pardiso", "cg", "cg+amg", "blqmr"), spd=True)

    def ours():
        model, medium = bodies.slab()
        return model.jacobian(medium).mua

    def theirs(jacobian):
        prepared = prepare()
        return jacobian(prepared, fields(prepared))

    table(f"The slab against Redbird, with {best}", *COMPARED)
    whole, exact, nodal = seconds(
        ours, lambda: theirs(Redbird.jacobian), lambda: theirs(Redbird.nodal_jacobian)
    )
    compare("From nothing to readings and Jacobian", whole, exact)
    compare("The same, against its nodal approximation of the Jacobian", whole, nodal)
    times = seconds(lambda: model(bodies.another(medium)), lambda: fields(prepared))
    compare("Readings for a new medium", *times)


def cylinder():
    """NIRFAST's, at 100 MHz. Our cells are as many to a volume as its nodes."""
    if not bodies.has(bodies.CYLINDER.parent):
        return
    nodes = np.loadtxt(f"{bodies.CYLINDER}.node")[:, 1:]
    elements = np.loadtxt(f"{bodies.CYLINDER}.elem", int)
    volume = abs(np.linalg.det(np.diff(nodes[elements - 1], axis=1))).sum() / 6
    cell = np.cbrt(volume / len(nodes))
    found = ot.read_nirfast(bodies.CYLINDER, cell)
    model = ot.Model(found.mesh, found.probe, frequency_mhz=100)
    medium = ot.Medium(bodies.uneven(len(found.mesh.volumes)), 1, n=1.3)
    radial = found.probe.sources * [1, 1, 0], found.probe.detectors * [1, 1, 0]
    inwards = [-x / np.linalg.norm(x, axis=1, keepdims=True) for x in radial]
    prepared = Redbird(nodes, elements, found.probe, inwards, medium.n, 100)
    best, fields = fastest(prepared, ("pardiso", "superlu", "blqmr"))

    def both_differ():
        mus = 100 * bodies.uneven(len(medium.mua), next(bodies.SEEDS)) / 2 + 0.5
        return model.jacobian(bodies.another(medium).replace(mus=mus)).mua

    title = f"The cylinder, {len(medium.mua):,} cells of {cell:.2f} mm, against Redbird with {best}"
    table(title, *COMPARED)
    ours, harder, theirs = seconds(
        lambda: model.jacobian(bodies.another(medium)).mua,
        both_differ,
        lambda: prepared.jacobian(fields(prepared)),
    )
    compare("Readings and Jacobian for a new medium", ours, theirs)
    compare("The same, if mus too differs in every cell", harder, theirs)


def against_pardiso(name, model, medium, repeats):
    offline = model.factorize(medium).factored.offline
    system = offline.inner
    plan = system.subdomain.plan
    stiffness = system.stiffness
    matrices = Matrices(stiffness.pool, stiffness.base, True)
    matrix = assemble(system.subdomain.graph, plan.starts, plan.unknowns, matrices)
    optodes = offline.discretisation.sources, offline.discretisation.detectors
    load = Load(np.hstack([each.load() for each in optodes])[:, :32])
    right = stiffness.numbering.fold(load.vector(stiffness, False))
    lit = load.lit(stiffness)
    every = np.arange(len(stiffness.base))

    def one_way(two_levels):
        solver = Pardiso(matrix, i24=two_levels)
        spent = once(solver.factorize)[0]
        solver.free()
        return spent

    way = int(one_way(1) < one_way(0))
    double = Pardiso(matrix, i24=way)
    single = Pardiso(matrix.astype(np.float32), i24=way, i28=1)
    times = seconds(
        lambda: plan.factorize(matrices, single=True),
        lambda: plan.factorize(matrices),
        double.factorize,
        single.factorize,
        repeats=repeats,
    )
    single.free()
    table(f"The {name} against PARDISO in double: {plan.unknowns:,} unknowns", *COMPARED)
    compare("Factorisation, ours in single", times[0], times[2])
    compare("Factorisation, ours in double", times[1], times[2])
    compare("Factorisation, both in single", times[0], times[3])

    refinement = Refinement(stiffness, plan.factorize(matrices, single=True))

    def refined(right, lit):
        values = right.copy()
        assert refinement.solve(values, lit, False)
        return values

    def direct(right, lit):
        return system.factors.substitute(system.factors.condense(right, lit), right[:0], every)

    dense = np.random.default_rng(0).random(right.shape)
    for what, solve, given, cells in (
        ("The light of 32 optodes, refined from single", refined, right, lit),
        ("The light of 32 optodes", direct, right, lit),
        ("32 sources that each fill the body", direct, dense, every),
        ("One such source", direct, dense[:, :1].copy(), every),
    ):
        columns = np.asfortranarray(given)
        pair = lambda f=solve, a=given, b=cells: f(a, b), lambda a=columns: double.solve(a)
        found = [each().reshape(given.shape) for each in pair]
        same(*found)
        left = (np.linalg.norm(matrix @ x - given) / np.linalg.norm(given) for x in found)
        compare(what + ", to residuals of {:.0e} and {:.0e}".format(*left), *seconds(*pair))
    double.free()
    row("Operations, in thousands of millions", plan.operations() / 1e9, "", "")


def pardiso():
    against_pardiso("slab", *bodies.slab(), 5)
    if bodies.has(bodies.HEAD):
        against_pardiso("head", *bodies.head(), 1)

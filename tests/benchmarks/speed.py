"""Transport at the price of diffusion: `python -m tests.benchmarks.speed [PART ...]`.

Both sides of a row run in turns, after a warm-up, on one thread unless the row says otherwise.
It needs the `baselines` extra, Linux, a git checkout, and for some parts public files.
"""

import os
import sys
import warnings

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import otrecon as ot
from tests.benchmarks import bodies
from tests.benchmarks.bodies import another
from tests.benchmarks.harness import (
    fresh,
    hardware,
    once,
    ratio,
    resident,
    row,
    run,
    same,
    seconds,
    table,
)
from tests.benchmarks.peers import cylinder, pardiso, redbird
from tests.benchmarks.releases import breast, head, slab

COLUMNS = "What", "Ours, s", "Baseline, s", "Baseline ÷ ours"


def on_the_cortex(directions):
    def work():
        model, medium, cortex = bodies.whole_head()
        model = model.replace(directions=directions)
        near = np.linalg.norm(model.probe.sources[:, None] - model.probe.detectors, axis=2) < 45
        linear = model.linearize(medium)
        assert not any(doubt.kind == "split less" for doubt in linear.doubts(near))
        return len(cortex), linear.rows("mua", near, cortex)

    with threadpool_limits(2), warnings.catch_warnings(action="ignore"):
        spent, (cells, jacobian) = once(work)
    return cells, *jacobian.shape, spent, resident()


def whole_head():
    if bodies.has(bodies.HEAD):
        heads = "Directions", "Cells", "Pairs", "Cells of cortex", "Seconds", "Peak, GB"
        table("A whole head from its files to a Jacobian, on two cores", *heads)
        for directions in (None, 48):
            row(directions or "its own", *fresh(on_the_cortex, directions))


def restricted_to_grey_matter():
    model, medium = bodies.head()
    grey = bodies.icbm152()[0].share(model.mesh, bodies.GREY) > 0.5
    before = resident("VmRSS")
    with warnings.catch_warnings(action="ignore"):
        restricted = model.restrict(medium, grey)
        restricted(medium.replace(mua=medium.mua * (1 + 0.1 * grey)))
    plan = model.solver.choice(model.optics(medium)).whole.plan
    return resident() - before, 8e-9 * plan.kept()


def regions():
    table("Case II, against solving the whole body", *COLUMNS)
    model, medium = bodies.slab()
    for name, (whole, background, roi) in {
        "3% of the slab": (model, medium, bodies.ball(model.mesh)),
        "Four squares in 2D": bodies.squares(),
    }.items():
        restricted = whole.restrict(background, roi)
        media = [another(background, roi) for _ in range(200)]
        same(restricted(media[0]), whole(media[0]))
        unseen = iter(media)
        times = seconds(
            lambda a=restricted, b=unseen: [a(next(b)) for _ in range(10)],
            lambda a=whole, b=unseen: a(next(b)),
        )
        ratio(f"{name}: a new medium's readings", times[0] / 10, times[1])
        offline = once(lambda a=whole, b=background, c=roi: a.restrict(b, c))[0]
        row(f"{name}: the offline stage", offline, "", "")
    if bodies.has(bodies.HEAD):
        heads = "GB beyond the model", "The whole head's factors in double, GB"
        table("The head, restricted to its grey matter and solved once", *heads)
        row(*fresh(restricted_to_grey_matter))


def many_media():
    model, medium = bodies.slab()
    roi = bodies.ball(model.mesh)
    restricted = model.restrict(medium, roi)
    muas = np.array([another(medium, roi).mua for _ in range(200)])

    def readings(mua):
        return restricted(medium.replace(mua=mua))

    table("vmap of that restricted slab over 200 media, against a loop", *COLUMNS)
    for threads in (1, 2):
        with threadpool_limits(threads):
            pair = lambda: jax.vmap(readings)(muas), lambda: [readings(mua) for mua in muas]
            ratio(f"Threads: {threads}", *seconds(*pair, repeats=1))


def readings_of(size, cell, mua=None):
    before = resident("VmRSS")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        spent, (model, medium) = once(lambda: bodies.slab(size, cell))
        if mua is not None:
            medium = medium.replace(mua=np.interp(medium.mua, (0.005, 0.015), mua))
        spent += once(lambda: model(medium))[0]
    return len(medium.mua), spent, resident() - before


def growth():
    heads = "Slab", "Cells", "Seconds", "GB beyond the imports", "Times the first's"
    table("From nothing to readings", *heads)
    scale = 10 ** (1 / 3)
    least = None
    for name, size, cell, mua in (
        ("As it is", bodies.SIZE, bodies.CELL, None),
        ("Ten times as large", 2 * np.round(scale * bodies.SIZE / 2 + 0.3), bodies.CELL, None),
        ("On cells of 0.93 mm", bodies.SIZE, bodies.CELL / scale, None),
        ("With mua from 9 to 11% of musp", bodies.SIZE, bodies.CELL, (0.09, 0.11)),
        ("From 5 to 15%", bodies.SIZE, bodies.CELL, (0.05, 0.15)),
    ):
        cells, *costs = fresh(readings_of, size, cell, mua)
        least = least or costs
        row(name, cells, *costs, "{:.1f} and {:.1f}".format(*np.divide(costs, least)))


def cores():
    table("Readings for a new medium", "Body", "Two cores, s", "One, s", "Ratio")
    model, medium = bodies.slab()

    def readings(threads):
        with threadpool_limits(threads):
            model(another(medium))

    ratio("Slab", *seconds(lambda: readings(2), lambda: readings(1)))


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
    parts = [redbird, cylinder, pardiso, slab, breast, head, whole_head]
    parts += [growth, cores, regions, many_media, update]
    with threadpool_limits(1):
        run(*parts, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

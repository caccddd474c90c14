"""Time and transport solves to the same objective: `python -m tests.benchmarks.optimizers`."""

import numpy as np
import optax

import otrecon as ot
from tests.benchmarks.harness import row, table
from tests.inverse.cases import TISSUE, measure, paint

WITHIN = 0.02
OPTIMIZERS = {"Gauss-Newton": "gauss-newton", "L-BFGS": "lbfgs", "Adam, 0.05": optax.adam(0.05)}


def main():
    mesh, fine = ot.Mesh.disc(40, 4), ot.Mesh.disc(40, 2.5)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 16), directions=16)
    source = model.replace(mesh=fine)
    data = measure(source(paint(fine, mua=[((15, 0), 7, 3)])), 0)
    options = {"noise": 0.01, "reference": measure(source(TISSUE), 1), "progress": False}
    table(
        f"To within {WITHIN:.0%} of the least objective, at one β",
        *("Unknowns", "Optimiser", "Solves", "Seconds", "Objective over the least"),
    )
    for used in (model.restrict(TISSUE, mesh.circle((15, 0), 15)), model):
        beta = ot.reconstruct(used, data, TISSUE, **options).beta
        best = ot.reconstruct(used, data, TISSUE, beta=beta, tolerance=1e-5, **options)
        least = best.history["objective"][-1]

        def stop(result, least=least):
            if result.history["objective"][-1] <= (1 + WITHIN) * least:
                raise KeyboardInterrupt

        for name, optimizer in OPTIMIZERS.items():
            # The first, short run compiles.
            for limit in (2, 100):
                history = ot.reconstruct(
                    *(used, data, TISSUE),
                    **options,
                    beta=beta,
                    optimizer=optimizer,
                    max_iterations=limit,
                    callback=stop,
                ).history
            ratio = np.min(history["objective"]) / least
            sign = "" if ratio <= 1 + WITHIN else "over "
            solves, seconds = history["solves"][-1], history["seconds"][-1]
            row(best.state["x"].size, name, f"{sign}{solves:.0f}", f"{sign}{seconds:.1f}", ratio)


if __name__ == "__main__":
    main()

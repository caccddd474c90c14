"""The solver's errors: against independent solvers and conservation laws."""

import sys
import warnings

import numpy as np

import otrecon as ot
from tests.benchmarks.harness import row, run, table
from tests.forward import boxes, references
from tests.forward.test_engines import engines_against_sparse
from tests.otrecon.test_paper import EPS


def slabs():
    table("Slabs: the worst relative error", "n", "Light", "Cases", "Error", "In")
    cases = references.load("slab")["cases"]
    for n, light in sorted({(case["n"], case["light"]) for case in cases}):
        errors = {
            case["id"]: abs(
                references.slab_readings(case) / [case["reflectance"], case["transmittance"]] - 1
            ).max()
            for case in cases
            if (case["n"], case["light"]) == (n, light)
        }
        second, worst = sorted(errors, key=errors.get)[-2:]
        row(n, light, len(errors), f"{errors[worst]:.1e}", f"{worst}; next {errors[second]:.1e}")
        if "tau1_a0_n1.4_diffuse" in errors:
            found = references.slab_readings(
                next(c for c in cases if c["id"] == "tau1_a0_n1.4_diffuse")
            )
            print(f"(closed form {references.absorbing_slab(1, 1.4)[0]:.8f}, ours {found[0]:.8f})")


def squares():
    table("Squares: rms error", "Case", "24 directions", "48", "48, random mesh", "64", "48, auto")
    for case in references.load("square")["cases"]:
        options = [(24, {}), (48, {}), (48, {"distortion": "random"}), (64, {})]
        options.append((48, {"angular": "auto"}))
        errors = [references.square_errors(case, count, **mesh) for count, mesh in options]
        modulated = bool(case["frequency_mhz"])
        row(case["id"], *(f"{rms:.1%}" + f", {phase:.2f}°" * modulated for rms, phase in errors))


def laws():
    table("Laws", "What", "Error")
    for g, n in ((0, 1), (0.9, 1.4)):
        spread, balance = references.turning_spread(g, n)
        row(f"Turning the probe, g = {g}, n = {n}; energy", f"{spread:.1%}; {balance:.0e}")
    row("Swapping source and detector", f"{references.swap_change():.1%}")
    row(
        "A swap on a polygon with a clear patch; the scales",
        "{:.0e}; {:.1%}".format(*references.reciprocity()),
    )
    row("Light lost round a void", f"{references.void_loss(ot.Mesh.disc(20, 1.25)):.0e}")
    gaps = [engines_against_sparse(d, e, s) for d in (1, 2) for e in EPS for s in range(5)]
    row("Engines and cases against a sparse solve", f"{max(gaps):.0e}")


def volumes():
    table("3D against Monte Carlo", "Case", "Error")
    for name in ("homogeneous_collimated", "anisotropic_mismatched"):
        row(
            name,
            "{:.1%}; at 100 MHz {:.1%}, {:.2f}°".format(
                boxes.steady_error(name), *boxes.modulated_errors(name)
            ),
        )
    apart, readings, paths = boxes.diffuse_errors()
    for name, some in (("3 to 8 mm", apart <= 8), ("10 to 30 mm", apart >= 10)):
        ranges = (f"{x[:, some].min():+.1%} to {x[:, some].max():+.1%}" for x in (readings, paths))
        row(f"tissue_diffuse, {name}", "{}; paths {}".format(*ranges))
    row("absorber_collimated, ratios", f"{boxes.absorber_error():.3f}")
    row("sphere, five sources", ", ".join(f"{x:.1%}" for x in boxes.sphere_errors(boxes.POLES)))
    ball = ot.Mesh.ball(15, 2)
    lit = ot.Model(ball, ot.Probe.ring(ball, 5, light="collimated")).solve(
        ot.Medium(0.01, 1, n=1.4)
    )
    row("Energy in that ball at n = 1.4", f"{lit.balance.max():.0e}")
    row(
        "A long block against 2D: 1 mm, 2 mm", *(f"{boxes.long_block_error(x):.1%}" for x in (1, 2))
    )
    for name in ("small_absorbing", "weak_collimated"):
        row(name, f"{boxes.steady_error(name, 1, 7, directions=200, angular=4):.1%}")
    for count in (None, 48):
        row(
            f"head_clear, directions={count}",
            "{:.1%}; paths {:.1%}".format(*boxes.head_errors(directions=count)),
        )


def pulses():
    table(
        "Pulses against Monte Carlo",
        *("Case", "Gates from the peak on", "Rising edge", "Sum of the gates"),
        *("Mean time: rms, largest", "Variance: rms, largest"),
    )
    for name in ("homogeneous_collimated", "anisotropic_mismatched"):
        tails, edges, sums = zip(*boxes.gate_errors(name), strict=True)
        edges, moments = np.concatenate(edges) - 1, boxes.moment_ratios(name)
        row(
            name,
            ", ".join(f"{x:.1%}" for x in tails),
            f"{edges.min():+.0%} to {edges.max():+.0%}",
            f"{abs(np.array(sums) - 1).max():.0e}",
            *(f"{boxes.rms(x):.1%}, {abs(x - 1).max():.1%}" for x in moments),
        )
    print(f"\nfluorescence_collimated: {boxes.fluorescence_error():.1%}")


def main(names=None):
    with warnings.catch_warnings(action="ignore", category=ot.ResolutionWarning):
        run(slabs, squares, laws, volumes, pulses, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Pulses in a volume, and images from time gates and from fluorescence.

`python -m tests.benchmarks.pulses [PART ...]`
"""

import sys
import time

import numpy as np

import otrecon as ot
from otrecon.plots.sections import strongest
from tests.benchmarks import bodies
from tests.benchmarks.harness import fresh, resident, row, run, table
from tests.forward import layered
from tests.inverse.cases import centroid

DRAWS = 6
TISSUE = ot.Medium(mua=0.01, mus=1.0, n=1.4)
EMISSION = ot.Medium(mua=0.008, mus=0.9, n=1.4)


def ball(mesh, centre, radius):
    """Each cell's share of a circle or a sphere."""
    return mesh.average(
        lambda *at: 1.0 * (sum((x - c) ** 2 for x, c in zip(at, centre, strict=True)) <= radius**2)
    )


def two_targets(mesh, image, centres):
    """Each target's distance from the centroid of its half of the body, and the image's lowest
    value between them over the lower peak."""
    nearest = np.linalg.norm(mesh.centers[:, None] - centres, axis=-1).argmin(axis=1)
    halves = [image * (nearest == k) for k in range(2)]
    errors = np.linalg.norm([centroid(mesh, half) for half in halves] - centres, axis=1)
    line = np.linspace(*(mesh.centers[half.argmax()] for half in halves), 50)
    return errors, image[mesh.locate(line)].min() / min(half.max() for half in halves)


def gated_image(seed, photons=1e8):
    """An absorber and a scatterer, each twice the tissue, in a disc of radius 20 mm."""
    random, mesh, fine = np.random.default_rng(seed), ot.Mesh.disc(20, 2), ot.Mesh.disc(20, 1.1)
    angles = random.uniform(0, 2 * np.pi) + np.array([0, random.uniform(2, np.pi)])
    centres = random.uniform(8, 12, (2, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    shares = [1 + ball(fine, centre, 4) for centre in centres]
    truth = TISSUE.replace(mua=TISSUE.mua * shares[0], mus=TISSUE.mus * shares[1])
    model = ot.Model(mesh, ot.Probe.ring(mesh, 8, width=3), 12, gates_ns=np.linspace(0, 2.4, 13))
    data, reference = (
        ot.add_noise(model.replace(mesh=fine)(m), 0, seed=k, photons=photons, counted=True)
        for k, m in enumerate((truth, TISSUE), 2 * seed)
    )
    options = {"reference": reference, "photons": photons, "progress": False}
    result = ot.reconstruct(model, data, TISSUE, unknowns=("mua", "mus"), **options)
    rises = result.medium.mua - TISSUE.mua, result.medium.mus - TISSUE.mus
    errors = np.linalg.norm([centroid(mesh, rise) for rise in rises] - centres, axis=1)
    return f"absorber {errors[0]:.1f} mm, scatterer {errors[1]:.1f} mm off. {result}"


def cylinder(cell):
    """Radius 12.5 mm and height 30 mm, with three rings of 6 sources and 6 detectors."""
    probe = ot.Probe.ring(ot.Mesh.cylinder(12.5, 30, 2), 6, z=[-6, 0, 6])
    return ot.Fluorescence(ot.Model(ot.Mesh.cylinder(12.5, 30, cell), probe, 24), TISSUE, EMISSION)


def fluorescent_images(seed, fine, coarse):
    """Two balls of radius 2 mm, 10 mm apart, with 2% noise. The ratio's optodes have gains."""
    random = np.random.default_rng(seed)
    axis = random.normal(size=3) * [1, 1, 0.5]
    centres = random.uniform(-2, 2, 3) + np.outer([-5, 5], axis / np.linalg.norm(axis))
    truth = 0.002 * sum(ball(fine.mesh, centre, 2) for centre in centres)
    emitted = ot.add_noise(fine(truth), 0.02, seed=2 * seed)
    excitation = ot.add_noise(fine.excitation_readings, 0.02, seed=2 * seed + 1)
    gains = np.outer(*random.lognormal(0, 0.3, (2, len(emitted))))
    lines = []
    for name, data, reference in (
        ("emitted", emitted, None),
        ("ratio", gains * emitted, gains * excitation),
    ):
        result = ot.reconstruct(coarse, data, reference=reference, progress=False)
        errors, dip = two_targets(coarse.mesh, result.emission, centres)
        total = result.emission @ coarse.mesh.volumes / (truth @ fine.mesh.volumes)
        lines.append(
            f"{name}: {errors.round(1)} mm off, dip {dip:.2f}, total {total:.2f}. {result}"
        )
    return "\n  ".join(lines)


def curves():
    table(
        "Gates of 50 ps from 10 mm on, against Monte Carlo: along an axis; at a slant",
        *("Case", "Nearest pair", "Gates over 5% of the peak", "From half the peak on"),
        *("Mean time", "Lowest gate"),
    )
    for name, nearest in (("tissue", 10), ("tissue", 3), ("head", 10)):
        found = layered.pulse_errors(name, nearest=nearest)
        errors = found.gates, found.from_half_the_peak, abs(found.mean_times), -found.lowest
        row(name, nearest, *("{:.1%}; {:.1%}".format(*x.max(axis=1)) for x in errors))


def windowed(seed):
    """In a small body of random layers and cells, read at 10, 20 and 26 mm: how much a short window
    moves a gate, and the lowest gates, over the peak; the gates' sum over the steady reading; and
    whether the model doubts its gates or its cells."""
    random = np.random.default_rng(seed)
    cell = random.choice([1.6, 2, 2.5, 3, 4])
    kinds = [*random.choice(["clear", "hazy", "tissue", "dark"], 2, p=[0.2, 0.15, 0.55, 0.1])]
    ranges = np.log([layered.KINDS[kind] for kind in (*kinds, "tissue")])
    mua, musp = np.exp(random.uniform(ranges[..., 0], ranges[..., 1])).T
    layers = ot.Medium.from_reduced(mua, musp, random.choice([0, 0.9]), random.choice([1, 1.4]))
    mesh = ot.Mesh.block(cell * np.ceil(np.array([40, 16, 12]) / cell), cell)
    medium = layered.painted(mesh, [cell, cell, 12], layers)
    source = np.r_[random.uniform(6, 8, 2), 0]
    detectors = source + np.outer([10, 20, 26], [0.995, 0.1, 0])
    probe = ot.Probe([source], detectors, light=random.choice(["diffuse", "collimated"]))
    edges = np.arange(0, 5.01, 0.05)
    first = random.integers(8)
    last = first + random.integers(2, 20)

    model = ot.Model(mesh, probe, 24, gates_ns=edges).silenced()
    linear = model.linearize(medium)
    gates = linear.readings[0]
    short = model.replace(gates_ns=edges[first : last + 1])(medium)[0]
    peaks = gates.max(axis=1, keepdims=True)
    moved = float((abs(short - gates[:, first:last]) / peaks).max())
    total = gates.sum(axis=1) / model.replace(gates_ns=None)(medium)[0]
    doubted = {doubt.kind for doubt in linear.doubts()} - {"faint gates"}
    return kinds, cell, moved, (gates / peaks).min(axis=1), float(abs(total - 1).max()), doubted


def windows():
    table(
        "Random layers, cells and windows",
        *("Layers on tissue", "Cell", "Moved by the window", "Lowest gate at 10 mm", "From 20 mm"),
        *("Sum against steady light", "Doubts"),
    )
    # The origin and the weights of a series were chosen on lower seeds.
    for seed in range(48, 72):
        kinds, cell, moved, lowest, total, doubted = windowed(seed)
        errors = f"{moved:.0e}", f"{lowest[0]:.2%}", f"{lowest[1:].min():.2%}", f"{total:.1%}"
        row(", ".join(kinds), cell, *errors, ", ".join(sorted(doubted)))


def costs():
    """Seconds of each call, in a process of its own, with that process's largest memory."""
    table("Gates on the slab", "What", "Steady, s", "Gates, s", "Ratio", "Steady, GB", "Gates, GB")
    for what, sources, count in (("Readings", 1, 60), ("Readings", 16, 60), ("Jacobian", 16, 10)):
        steady, gated = (fresh(_cost, what, sources, x) for x in (None, count))
        name = f"{what}, {sources} sources, {count} gates"
        row(name, steady[0], gated[0], gated[0] / steady[0], steady[1], gated[1])


def _cost(what, sources, count):
    model, medium = bodies.slab()
    probe = ot.Probe(model.probe.sources[:sources], model.probe.detectors)
    edges = count and np.linspace(0, 6, count + 1)
    start = time.perf_counter()
    model = model.replace(probe=probe, gates_ns=edges).silenced()
    _ = model(medium) if what == "Readings" else model.jacobian(medium).mua
    return time.perf_counter() - start, resident()


def counted(model, medium, seed):
    """A counter's histograms `(4, 7, 500)` of 1e6 photons each, on a background."""
    curves = np.asarray(model.silenced()(medium)).clip(0)
    random = np.random.default_rng(seed)
    scale = 1e6 * np.random.default_rng(0).uniform(0.7, 1.3, (*curves.shape[:2], 1))
    return random.poisson(scale * curves / curves.sum(axis=2, keepdims=True) + 20)


def phantom():
    """70 × 70 × 35 mm, with 28 pairs at 12 to 40 mm, a response of 200 ps and unknown gains."""
    size = (70, 70, 35)
    sources = np.array([(19, y, 0) for y in (27, 32, 38, 43)])
    across = [(31, 30), (31, 41), (40, 24), (41, 46), (48, 35), (55, 27), (55, 43)]
    detectors = np.c_[across, np.zeros(7)]
    probe = ot.Probe(sources, detectors, light="collimated")
    edges = np.linspace(-1, 5, 501)
    pulse = np.exp(-4 * np.log(2) * ((edges[1:] - 0.006) / 0.2) ** 2)
    pulse[pulse < 1e-6] = 0
    response = np.random.default_rng(0).poisson(1e6 * pulse / pulse.sum() + 20)
    tissue = ot.Medium(0.01, 1.0, n=1.4)
    apart = np.linalg.norm(sources[:, None] - detectors, axis=2)
    print(f"\nThe phantom, read at {apart.min():.0f} to {apart.max():.0f} mm")

    layers = ot.Model(ot.Mesh.layers([size[2]]), probe, gates_ns=edges, irf=pulse)
    bulk = ot.gate_histograms(counted(layers, tissue, 1), response, edges)
    mesh = ot.Mesh.block(size, 2.5)
    start = time.perf_counter()
    model = ot.Model(mesh, probe, gates_ns=bulk.gates_ns, irf=bulk.irf)
    options = {"fit_gains": "pairs", "photons": 1, "progress": False}
    fit = ot.calibrate(model, bulk.counts, ot.Medium(0.015, 0.7, n=1.4), **options)
    errors = fit.medium.mua / tissue.mua - 1, fit.medium.mus / tissue.mus - 1
    print("Bulk: mua {:+.1%}, mus {:+.1%},".format(*errors), f"{time.perf_counter() - start:.0f} s")

    fine = layers.replace(mesh=ot.Mesh.block(size, 1.75))
    centre = np.array([32, 34, 12])
    truth = tissue.replace(mua=tissue.mua * (1 + 2 * ball(fine.mesh, centre, 6.2)))
    data, blank = counted(fine, truth, 2), counted(fine, tissue, 3)
    curves = ot.gate_histograms(data, response, edges, reference=blank)
    model = ot.Model(mesh, probe, gates_ns=curves.gates_ns, irf=curves.irf)
    table("The absorber, in mm from its centre", "Reference", "Centroid", "Slices", "Seconds")
    for name, reference in (("yes", curves.reference), ("no", None)):
        start = time.perf_counter()
        result = ot.reconstruct(model, curves.counts, fit.medium, reference=reference, **options)
        seconds = time.perf_counter() - start
        rise = result.medium.mua - fit.medium.mua
        places = centroid(mesh, rise), strongest(mesh, rise)
        row(name, *(float(np.linalg.norm(place - centre)) for place in places), seconds)


def gates():
    for seed in range(DRAWS):
        print(f"seed {seed}\n  {gated_image(seed)}", flush=True)


def fluorescence():
    models = cylinder(1.4), cylinder(2)
    for seed in range(DRAWS):
        print(f"seed {seed}\n  {fluorescent_images(seed, *models)}", flush=True)


def main(names=None):
    run(curves, windows, costs, phantom, gates, fluorescence, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

"""A breast in four colours: what three kinds of fit find in its tumour, and what they cost.

    python -m tests.benchmarks.breast [DRAWS]

Redbird comes with the `baselines` extra, and is left out without it.
"""

import sys
import warnings
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
from scipy.spatial import KDTree

import otrecon as ot
from tests.benchmarks.baselines import redbird_spectra
from tests.benchmarks.harness import hardware, once, row, table

BREAST = ot.phantoms.breast()
(TUMOUR,) = BREAST.inclusions
WAVELENGTHS = [690, 785, 830, 910]
FREQUENCY = 100
INDEX = 1.4
MESH = BREAST.mesh(5)
INSIDE = MESH.sphere(TUMOUR.center, TUMOUR.radius)
TRUE = {"HbT": TUMOUR.HbO + TUMOUR.Hb, "StO2": TUMOUR.HbO / (TUMOUR.HbO + TUMOUR.Hb)}
PHANTOM = [ot.Medium(0.005, 1.0 - 0.05 * k, n=INDEX) for k in range(len(WAVELENGTHS))]
# A guess for any breast, which is neither this one's fat nor its gland.
GUESS = replace(
    BREAST.chromophores(MESH, WAVELENGTHS),
    concentrations={"HbO": 0.012, "Hb": 0.006, "water": 0.3},
    scatter_amplitude=0.7,
    scatter_power=1.1,
)
TISSUES = BREAST.labels(MESH)
FITS = {
    "No prior": {},
    "A soft prior": {"regularizer": ot.Smoothness(labels=np.where(INSIDE, 2, TISSUES))},
    "A region, and the outside by label": {
        "roi": MESH.sphere(np.add(TUMOUR.center, (2, -2, 1)), 14),
        "outside": TISSUES,
    },
}


def model_on(mesh):
    return ot.Model(mesh, BREAST.probe(16), frequency_mhz=FREQUENCY)


@cache
def exact():
    """Readings of the breast and of the phantom, from cells of 3 mm."""
    fine = model_on(BREAST.mesh(3))
    truth = BREAST.chromophores(fine.mesh, WAVELENGTHS).media(n=INDEX)
    return np.array([[fine(medium) for medium in media] for media in (truth, PHANTOM)])


def scans(seed):
    """The optodes' own couplings differ by 30%, and change by 10% from phantom to breast."""
    random = np.random.default_rng(seed)

    def couplings(spread):
        sources, detectors = random.normal(0, spread, (2, len(WAVELENGTHS), 16))
        return np.exp(sources[:, :, None] + detectors[:, None])

    data, reference = ot.add_noise(exact(), 0.01, seed=seed) * couplings(0.3)
    return data * couplings(0.1), reference


def fit(data, reference, **options):
    options |= {"reference": reference, "reference_medium": PHANTOM, "fit_gains": True}
    options |= {"parameters": GUESS, "unknowns": ("mua", "mus"), "progress": False}
    return ot.reconstruct(model_on(MESH), data, GUESS.media(n=INDEX), **options)


def errors(total, saturation):
    return f"{total / TRUE['HbT'] - 1:+.0%}", f"{100 * (saturation - TRUE['StO2']):+.1f}"


def accuracy(draws):
    header = "Draw", "HbT", "StO2, points", "Both in error bars", "Iterations", "Converged"
    table("Errors of the tumour's mean", "Fit", *header)
    for name, options in FITS.items():
        for seed in range(draws):
            result = fit(*scans(seed), uncertainty=True, **options)
            means = {key: result.quantity(key, INSIDE) for key in TRUE}
            sigmas = ", ".join(f"{(x.value - TRUE[key]) / x.std:+.1f}" for key, x in means.items())
            found = errors(*(mean.value for mean in means.values()))
            row(name, seed, *found, sigmas, result.iterations, result.converged)


def cost():
    data, reference = scans(0)
    table("Draw 0, without error bars", "Fit", "Seconds", "HbT", "StO2, points")
    for name, options in FITS.items():
        spent, result = once(lambda options=options: fit(data, reference, **options))
        row(name, spent, *errors(*(result.quantity(key, INSIDE).value for key in TRUE)))
    if find_spec("redbirdpy") is None:
        return
    arguments = MESH, BREAST.probe(16), FREQUENCY, GUESS, data, reference, PHANTOM
    for weight in (1e-2, 1e-3, 1e-4, 1e-5):
        spent, (nodes, found) = once(lambda weight=weight: redbird_spectra(*arguments, weight))
        corners = KDTree(nodes).query(MESH.centers[INSIDE], 8)[1]
        oxy, deoxy = (found[name][corners].mean() for name in ("HbO", "Hb"))
        row(f"Redbird, λ = {weight:g}", spent, *errors(oxy + deoxy, oxy / (oxy + deoxy)))


def main(draws=5):
    print(hardware())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ot.ResolutionWarning)
        accuracy(draws)
        cost()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

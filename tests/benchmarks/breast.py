"""A breast in four colours: what three kinds of fit find in its tumour, and what they cost.

    python -m tests.benchmarks.breast [accuracy redbird]

Redbird comes with the `baselines` extra, and is left out without it.
"""

import sys
import warnings
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from scipy.spatial import KDTree

import otrecon as ot
from tests.benchmarks.baselines import redbird_spectra
from tests.benchmarks.harness import hardware, once, row, run, table

BREAST = ot.phantoms.breast()
(TUMOUR,) = BREAST.inclusions
WAVELENGTHS = [690, 785, 830, 910]
FREQUENCY = 100
INDEX = 1.4
MESH = BREAST.mesh(5)
INSIDE = MESH.sphere(TUMOUR.center, TUMOUR.radius)
TRUE = {"HbT": TUMOUR.HbO + TUMOUR.Hb, "StO2": TUMOUR.HbO / (TUMOUR.HbO + TUMOUR.Hb)}
TRUTH = BREAST.chromophores(MESH, WAVELENGTHS)
PHANTOM = [ot.Medium(0.005, 1.0 - 0.05 * k, n=INDEX) for k in range(len(WAVELENGTHS))]
# A guess for any breast, which is neither this one's fat nor its gland.
GUESS = replace(
    TRUTH,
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
    return ot.Model(mesh, BREAST.probe(16), frequency_mhz=FREQUENCY, split=False)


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
        sources, detectors = random.normal(0, spread, (2, 16))
        return np.exp(np.add.outer(sources, detectors))

    data, reference = ot.add_noise(exact(), 0.01, seed=seed) * couplings(0.3)
    return data * couplings(0.1), reference


def fit(data, reference, **options):
    options |= {"reference": reference, "reference_medium": PHANTOM, "fit_gains": True}
    options |= {"parameters": GUESS, "unknowns": ("mua", "mus"), "progress": False}
    return ot.reconstruct(model_on(MESH), data, GUESS.media(n=INDEX), **options)


def errors(total, saturation):
    return f"{total / TRUE['HbT'] - 1:+.0%}", f"{100 * (saturation - TRUE['StO2']):+.1f}"


def in_error_bars(result):
    """Against the truth in the same cells, which hold some gland too."""
    volumes = MESH.volumes[INSIDE]
    oxy, deoxy = (
        np.average(TRUTH.concentrations[name][INSIDE], weights=volumes) for name in ("HbO", "Hb")
    )
    for name, true in (("HbT", oxy + deoxy), ("StO2", oxy / (oxy + deoxy))):
        value, std = result.quantity(name, INSIDE)
        yield f"{(value - true) / std:+.1f}"


def accuracy(draws=5):
    header = "HbT", "StO2, points", "HbT in error bars", "StO2 in error bars", "Iterations"
    table("Errors of the tumour's mean", "Fit", "Draw", *header, "Converged", "Seconds")
    for seed in range(draws):
        for name, options in FITS.items():
            spent, result = once(partial(fit, *scans(seed), uncertainty=True, **options))
            found = errors(*(result.quantity(key, INSIDE).value for key in TRUE))
            outcome = result.iterations, result.converged, spent
            row(name, seed, *found, *in_error_bars(result), *outcome)


def redbird():
    """Its `runrecon` does not fit scattering, and so is told the gland's."""
    if find_spec("redbirdpy") is None:
        return
    gland = BREAST.chromophores(MESH, WAVELENGTHS, background=True)
    scattering = {
        name: getattr(gland, name)[INSIDE].mean() for name in ("scatter_amplitude", "scatter_power")
    }
    guess = replace(GUESS, **scattering)
    arguments = MESH, BREAST.probe(16), FREQUENCY, guess, *scans(0), PHANTOM
    table("Redbird on draw 0", "λ", "Seconds", "HbT", "StO2, points")
    for weight in (1e-3, 1e-4, 1e-5, 1e-6):
        spent, (nodes, found) = once(partial(redbird_spectra, *arguments, weight))
        corners = KDTree(nodes).query(MESH.centers[INSIDE], 8)[1]
        oxy, deoxy = (found[name][corners].mean() for name in ("HbO", "Hb"))
        row(f"{weight:g}", spent, *errors(oxy + deoxy, oxy / (oxy + deoxy)))


def main(names=None):
    print(hardware())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ot.ResolutionWarning)
        run(accuracy, redbird, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])

"""What a user would take instead: MKL's PARDISO, and Redbird's diffusion solver.

Both come with the `baselines` extra.
"""

from unittest.mock import patch

import numpy as np
from scipy import sparse


class Pardiso:
    """Cholesky's factorisation of a symmetric matrix, in PARDISO's three phases.

    pypardiso's own `factorize` and `solve` repeat the analysis and hash the matrix, so the phases
    are called directly.
    """

    def __init__(self, matrix, **iparm):
        from pypardiso import PyPardisoSolver

        self._upper = sparse.triu(matrix, format="csr")
        self._upper.sort_indices()
        self._solver = PyPardisoSolver(mtype=2)
        # Not the defaults: METIS's ordering, and no iterative refinement.
        settings = {1: 1, 2: 2, 8: 0} | {int(k[1:]): v for k, v in iparm.items()}
        for index, value in settings.items():
            self._solver.set_iparm(index, value)
        self._phase(11)

    def _phase(self, phase, right=None):
        self._solver.set_phase(phase)
        right = np.zeros(self._upper.shape[0], self._upper.dtype) if right is None else right
        return self._solver._call_pardiso(self._upper, right)

    def factorize(self):
        """The numerical phase alone."""
        self._phase(22)

    def solve(self, right):
        """For `right` `(unknowns, columns)` in Fortran's order."""
        return self._phase(33, right)

    def free(self):
        self._solver.free_memory(everything=True)


class Redbird:
    """Diffusion on tetrahedra. `inwards` are the directions of the sources and of the detectors."""

    def __init__(self, nodes, elements, probe, inwards, n, frequency_mhz=0):
        import redbirdpy

        self._redbird, self._n = redbirdpy, n
        self.nodes = nodes
        given = {
            "node": nodes,
            "elem": elements,
            "seg": np.ones(len(elements), int),
            "prop": np.array([[0, 0, 1, 1], [0.01, 1, 0, n]]),
            "srcpos": np.array(probe.sources),
            "srcdir": inwards[0],
            "detpos": np.array(probe.detectors),
            "detdir": inwards[1],
            "omega": 2e6 * np.pi * frequency_mhz,
        }
        self._config, self._pairs = redbirdpy.meshprep(given)

    @classmethod
    def box(cls, size, cell, probe, n):
        """With nodes `cell` mm apart, lit from z = 0 and read on the far side."""
        import iso2mesh

        nodes, elements = iso2mesh.meshgrid5(*(np.arange(0, x + 1e-9, cell) for x in size))[:2]
        return cls(nodes, elements, probe, ([0, 0, 1], [0, 0, -1]), n)

    def fields(self, mua, **solver):
        """Readings `(sources, detectors)` and all optodes' fields, for `mua` at the nodes."""
        one = np.ones(len(mua))
        config = self._config | {"prop": np.c_[mua, one, 0 * one, self._n * one]}
        readings, fields = self._redbird.runforward(config, sd=self._pairs, **solver)
        return readings.T, fields

    def jacobian(self, fields):
        config = self._config
        parts = (config[name] for name in ("deldotdel", "elem", "evol"))
        return self._redbird.forward.jac(self._pairs, fields, *parts)[0]

    def nodal_jacobian(self, fields):
        """Its faster approximation, a product of the fields at each node. It counts from 1."""
        return self._redbird.forward.jacmuafast(self._pairs + 1, fields, self._config["nvol"])


def redbird_spectra(mesh, probe, frequency_mhz, guess, data, reference, phantom, weight):
    """Redbird's spectral fit, on tetrahedra that fill a grid's cells, between plates along z.

    It fits one coupling for each optode, and the reference calibrates its data. It has no unknowns
    for scattering, and so keeps the guess's. Its unknowns are not scaled, and in its own units
    water would take every change: so it gets the guess's spectra, per unit of each starting value.
    Returns the nodes, and HbO and Hb there in mM.
    """
    import iso2mesh
    import redbirdpy

    axes = (np.unique(np.round(axis, 6)) for axis in mesh.points.T)
    nodes, elements = iso2mesh.meshgrid5(*axes)[:2]
    elements = elements[mesh.locate(nodes[elements - 1].mean(axis=1)) >= 0]
    used, elements = np.unique(elements, return_inverse=True)
    nodes, elements = nodes[used - 1], elements.reshape(-1, 4) + 1
    colours = [f"{nm:g}" for nm in guess.wavelengths]
    given = {
        "node": nodes,
        "elem": elements,
        "seg": np.ones(len(elements), int),
        "prop": {
            nm: np.array([[0, 0, 1, 1], [float(blank.mua), float(blank.musp), 0, blank.n]])
            for nm, blank in zip(colours, phantom, strict=True)
        },
        "srcpos": np.array(probe.sources),
        "srcdir": [0, 0, 1],
        "detpos": np.array(probe.detectors),
        "detdir": [0, 0, -1],
        "omega": 2e6 * np.pi * frequency_mhz,
    }
    config, pairs = redbirdpy.meshprep(given)
    # It flattens readings detector by detector, and its Jacobian in the order of these tables.
    pairs = {nm: table[np.lexsort(table[:, :2].T)] for nm, table in pairs.items()}
    blank = redbirdpy.runforward(config, sd=pairs)[0]
    calibrated = {nm: blank[nm] * (data[k] / reference[k]).T for k, nm in enumerate(colours)}
    names = {"hbo": "HbO", "hbr": "Hb", "water": "water"}

    def extinction(wavelengths, kinds):
        own = [colours.index(f"{float(nm):g}") for nm in np.atleast_1d(wavelengths)]
        spectra = {k: guess.extinction[v] * guess.concentrations[v] for k, v in names.items()}
        return np.transpose([spectra.get(k, np.zeros(len(colours))) for k in kinds])[own], None

    start = dict.fromkeys(names, 1.0) | {
        "lipids": 0.0,
        "scatamp": guess.scatter_amplitude * 1e3**guess.scatter_power,
        "scatpow": guess.scatter_power,
    }
    start = {name: np.full(len(nodes), value) for name, value in start.items()}
    options = {"reform": "logphase", "sdcoupling": "y", "report": False, "maxiter": 6}
    with (
        patch.dict(redbirdpy.updateprop.__globals__, extinction=extinction),
        patch.dict(redbirdpy.jacchrome.__globals__, extinction=extinction),
    ):
        found = redbirdpy.runrecon(
            config | {"param": start},
            {"param": start},
            calibrated,
            pairs,
            lambda_=weight,
            **options,
        )[0]["param"]
    return nodes, {name: found[key] * guess.concentrations[name] for key, name in names.items()}

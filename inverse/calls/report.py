"""From a problem and a point to the fields of a Result."""

from dataclasses import replace
from typing import Any

import numpy as np

from inverse.options import plain
from inverse.problem.objective import Point, Problem, Tuning
from inverse.problem.setup import Setup
from inverse.unknowns.choices import Chromophores
from inverse.unknowns.laws import SCATTERING
from inverse.unknowns.maps import FieldMap


def settings(setup: Setup) -> dict[str, object]:
    """The options, as JSON values."""
    options = setup.options
    given = {name: plain(value) for name, value in vars(options).items() if name != "roi"}
    given["reference"] = options.reference is not None
    given["regularizer"] = setup.penalty.name
    given["frequency_mhz"] = float(setup.subject.instrument.frequency_mhz)
    if isinstance(options.parameters, Chromophores):
        given["wavelengths"] = options.parameters.wavelengths.tolist()
    return given | setup.observations.rows.reading.settings | setup.subject.settings


def describe(problem: Problem, point: Point, tuning: Tuning, found: np.ndarray) -> dict[str, Any]:
    """The fields that the image gives. `found` are the variances that the data show."""
    fit = problem.fit(point, tuning.covariance)
    noise, phase_noise = problem.rows.typical_noise(problem.errors.levels(found))
    return {
        "mesh": problem.subject.mesh,
        "roi": problem.roi,
        "unknowns": problem.unknowns.names,
        "beta": float(tuning.beta),
        "parameters": problem.unknowns.values(point.x),
        "residual": problem.misfit.log_residual(fit),
        "noise": noise,
        "phase_noise": phase_noise,
        **_chromophores(problem, point),
        **problem.subject.describe(point.coefficients),
        **problem.misfit.instrument(point.prediction, fit),
        **problem.errors.shifts(problem.subject, fit, tuning.covariance),
    }


def _chromophores(problem: Problem, point: Point) -> dict[str, Chromophores]:
    given = problem.options.parameters
    if not (isinstance(given, Chromophores) and isinstance(problem.unknowns, FieldMap)):
        return {}
    fields = problem.unknowns.fields(point.x)
    scattering = {name: fields.pop(name) for name in SCATTERING}
    found = replace(given, concentrations=fields, labels=None, **scattering)
    return {"chromophores": found, "initial_chromophores": given}

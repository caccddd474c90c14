"""Bulk values, and the instrument's gains, from a reference measurement."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from forward.support.errors import InputError
from inverse.calls.reconstruct import reconstruct
from inverse.calls.resuming import without_tuning
from inverse.data.files import Measured
from inverse.data.model import ForwardModel
from inverse.data.reading import Reading
from inverse.data.tissue import Media, Tissue, require_tissue
from inverse.result import Result
from inverse.unknowns.choices import Chromophores, Regions


def calibrate(
    model: ForwardModel,
    reference: ArrayLike | Measured,
    initial: Media,
    *,
    unknowns: Sequence[str] = ("mua", "mus"),
    parameters: Chromophores | Regions | None = None,
    fit_gains: bool | str = True,
    **options: Any,
) -> Result:
    """Fit bulk values, and each optode's gain and phase offset, to a reference measurement.

    One factor per unknown multiplies `initial` everywhere. The result's `medium` is the background
    for `reconstruct`, `data / result.gains` are calibrated readings, and `std` says how well the
    values are known: amplitudes without phase hardly tell absorption from scattering. A rough
    fit goes ahead, for the model to adapt to. With time gates, that is the result's `initial`.

    `parameters` may be `Regions`, for a factor in each, such as each layer; or `Chromophores`, for
    bulk concentrations from several wavelengths. Other options are those of `reconstruct`.
    """
    require_tissue(model, "calibrate")
    tissue = Tissue(model, initial)
    if tissue.roi is not None or options.get("roi") is not None:
        raise InputError("calibrate changes the whole body. Pass the full model, and no roi.")
    bulk = _bulk(parameters, len(tissue.mesh.volumes))
    options = {"uncertainty": True, "tolerance": 1e-5, **options}
    options |= {"unknowns": unknowns, "parameters": bulk, "fit_gains": fit_gains}
    rough = options.get("resume")
    if not isinstance(rough, Result):
        rough = _rough_fit(tissue, reference, options)
    if rough.interrupted:
        return rough
    follows_start = Reading.of(model, False).follows_start and options.get("reference") is None
    if follows_start and isinstance(bulk, Regions) and isinstance(initial, Medium):
        # A fit leaves out the readings that are faint in its initial medium.
        is_resumed = rough is options.get("resume")
        tissue = Tissue(model, rough.initial if is_resumed else rough.medium)
    else:
        tissue = Tissue(model, initial, expected=rough.media)
        options = _going_on(rough, options)
    result = reconstruct(tissue, reference, **options)
    media = tuple(
        medium.replace(mua=_uniform(medium.mua), mus=_uniform(medium.mus))
        for medium in result.media
    )
    return replace(result, medium=media[0], media=media)


def _bulk(parameters: Chromophores | Regions | None, cells: int) -> Chromophores | Regions:
    whole = np.zeros(cells, int)
    if isinstance(parameters, Chromophores):
        return replace(parameters, labels=whole)
    if not isinstance(parameters, Regions | None):
        raise InputError(
            f"parameters must be None, Regions or Chromophores, got {type(parameters).__name__}. "
            "For other maps, call reconstruct with fit_gains=True."
        )
    return parameters or Regions(whole)


def _rough_fit(tissue: Tissue, data: ArrayLike | Measured, options: dict[str, Any]) -> Result:
    """A model makes its choices for the medium that a fit starts from, which may be far off."""
    rough: dict[str, Any] = options | {"tolerance": 0.1, "uncertainty": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the second fit repeats those that still hold
        return reconstruct(tissue, data, **rough)


def _going_on(rough: Result, options: dict[str, Any]) -> dict[str, Any]:
    """The options for the rest of the way. The model will differ a little, and so the variances."""
    if rough is options.get("resume"):
        return options
    limit = options.get("max_iterations")
    left = None if limit is None else limit - rough.iterations
    return options | {"resume": without_tuning(rough), "max_iterations": left}


def _uniform(values: np.ndarray) -> np.ndarray | float:
    """One number if all are the same, so that the medium serves on any mesh."""
    return values.flat[0] if np.ptp(values) <= 1e-13 * values.max() else values

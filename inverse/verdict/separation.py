"""Whether the data can tell the fitted fields apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from forward.mesh import PlaneLayers
from inverse.assumptions import NEGLIGIBLE, SIGNIFICANT
from inverse.linear.whitening import Whitening
from inverse.problem.linearized import Linearized
from inverse.unknowns.maps import FieldMap

# From changes of x `(size, count)` to those of the rows, in units of their noise.
Effects = Callable[[np.ndarray], np.ndarray]


def inseparable(linear: Linearized, whiten: Whitening, widening: float = 1.0) -> str | None:
    """Some fields can make up for each other, so the prior alone divides a change among them.

    The noise may be larger than `whiten` has it, by the factor `widening`.
    """

    def effects_of(changes: np.ndarray) -> np.ndarray:
        return whiten(linear.jacobian.times(changes)) / widening

    problem = linear.problem
    unknowns = problem.unknowns
    if not isinstance(unknowns, FieldMap):
        return None
    names = []
    remedies = ["hold one fixed by leaving it out of `unknowns`"]
    if len(unknowns.names) > 1:
        names = _by_count(linear, unknowns) or _by_effect(linear, unknowns, effects_of)
    if not names:
        names = _by_layer(linear, unknowns, effects_of)
        remedies = ["hold some fixed by `roi` or `unknowns`", "join layers (Regions, in Python)"]
    if not names:
        return None
    if len(problem.subject.media) > 1:
        remedies.append("measure at more wavelengths")
    if len(unknowns.start) > 1 and not problem.rows.reading.has_time:
        remedies.append("measure phase, with frequency_mhz")
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    return f"The data cannot tell {listed} apart: {', or '.join(remedies)}."


def _by_count(linear: Linearized, unknowns: FieldMap) -> list[str]:
    """Without the time of flight, each wavelength gives one image, whichever coefficients vary
    (Arridge and Lionheart, 1998)."""
    problem = linear.problem
    if not unknowns.per_cell or problem.rows.reading.has_time or len(unknowns.start) < 2:
        return []
    return list(unknowns.names) * (len(unknowns.names) > len(problem.subject.media))


def _by_effect(linear: Linearized, unknowns: FieldMap, effects_of: Effects) -> list[str]:
    """Of the fields, each doubled throughout."""
    rates = unknowns.rates(linear.point.x)
    uniform = np.zeros((len(rates), unknowns.parts, len(rates)))
    for k, field in enumerate(unknowns.fitted):
        # The same rise in every cell, so that a mixture that cancels in one does so in all.
        rise = np.mean(field.start[unknowns.free]) / np.where(rates[k] > 0, rates[k], np.inf)
        uniform[k, unknowns.index[unknowns.free], k] = rise[unknowns.free]
    effects = effects_of(uniform.reshape(-1, len(rates)))
    return _mimicked(effects, unknowns.names)


def _by_layer(linear: Linearized, unknowns: FieldMap, effects_of: Effects) -> list[str]:
    """Of the values in plane layers, each doubled alone, unless a prior is to tell them apart."""
    problem = linear.problem
    is_layered = isinstance(problem.subject.mesh, PlaneLayers)
    if not is_layered or problem.options.regularizer is not None or unknowns.parts < 2:
        return []
    x = linear.point.x
    # A unit of the logarithm is √(1 + x²) of x.
    effects = effects_of(np.diag(np.hypot(1, x)))
    layers = [np.flatnonzero(unknowns.index == k) for k in range(unknowns.parts)]
    places = ["+".join(map(str, own)) for own in layers]
    return _mimicked(effects, [f"{x} in layer {place}" for x in unknowns.names for place in places])


def _mimicked(effects: np.ndarray, every: Sequence[str]) -> list[str]:
    """The changes whose whitened `effects` `(rows, changes)` would be plain to see, but not if the
    others may follow.

    With G the Gram matrix of those effects, χ² is G[k, k] alone and 1 / G⁻¹[k, k] then.
    """
    names = []
    for k, name in enumerate(every):
        others = np.delete(effects, k, axis=1)
        left = effects[:, k] - others @ np.linalg.lstsq(others, effects[:, k], rcond=1e-10)[0]
        if left @ left < min(SIGNIFICANT, NEGLIGIBLE**2 * effects[:, k] @ effects[:, k]):
            names.append(name)
    return names if len(names) != 1 else [*names, "the other unknowns"]

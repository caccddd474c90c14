"""Whether the data can tell the fitted fields apart."""

from __future__ import annotations

import numpy as np

from inverse.assumptions import NEGLIGIBLE, SIGNIFICANT
from inverse.linear.whitening import Whitening
from inverse.problem.linearized import Linearized
from inverse.unknowns.maps import FieldMap


def inseparable(linear: Linearized, whiten: Whitening) -> str | None:
    """Some fields can make up for each other, so the prior alone divides a change among them."""
    problem = linear.problem
    unknowns = problem.unknowns
    if not isinstance(unknowns, FieldMap) or len(unknowns.names) < 2:
        return None
    names = _by_count(linear, unknowns) or _by_effect(linear, unknowns, whiten)
    if not names:
        return None
    remedies = ["hold one fixed by leaving it out of unknowns"]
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


def _by_effect(linear: Linearized, unknowns: FieldMap, whiten: Whitening) -> list[str]:
    """The fields whose doubling throughout would be plain to see, but not if the others may follow.

    With G the Gram matrix of those whitened effects, χ² is G[k, k] alone and 1 / G⁻¹[k, k] then.
    """
    rates = unknowns.rates(linear.point.x)
    uniform = np.zeros((len(rates), unknowns.parts, len(rates)))
    for k, field in enumerate(unknowns.fitted):
        # The same rise in every cell, so that a mixture that cancels in one does so in all.
        rise = np.mean(field.start[unknowns.free]) / np.where(rates[k] > 0, rates[k], np.inf)
        uniform[k, unknowns.index[unknowns.free], k] = rise[unknowns.free]
    effects = whiten(linear.jacobian.times(uniform.reshape(-1, len(rates))))
    names = []
    for k, name in enumerate(unknowns.names):
        others = np.delete(effects, k, axis=1)
        left = effects[:, k] - others @ np.linalg.lstsq(others, effects[:, k], rcond=1e-10)[0]
        if left @ left < min(SIGNIFICANT, NEGLIGIBLE**2 * effects[:, k] @ effects[:, k]):
            names.append(name)
    return names if len(names) != 1 else [*names, "the other unknowns"]

"""Whether a finished fit can be trusted. A minimum is not enough: it must explain the data."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from forward.support.errors import warn
from inverse.binding import stack
from inverse.linearized import Linearized
from inverse.problem import Point, Problem
from inverse.spectrum import SIGNIFICANT, Curves, Spectrum
from inverse.support import DataWarning, RegionWarning

# The estimated noise beyond which an image means little. A few parameters can bear twice as much.
_MOST_NOISE = 0.25


def mean_square(problem: Problem, residual: np.ndarray) -> float:
    """The misfit per row, in units of the stated noise or, where none is, of the estimate."""
    misfit = problem.misfit
    return float(misfit.value(residual, np.where(misfit.stated, 1, problem.levels)) / len(residual))


def noise(problem: Problem, levels: np.ndarray) -> list[float]:
    """The rms noise of one reading at these levels: relative, then in radians if there is phase."""
    misfit = problem.misfit
    sigma = (misfit.sigma * levels[misfit.block] / misfit.pairing).reshape(misfit.kinds, -1)
    return np.sqrt(np.mean(sigma**2, axis=1)).tolist()


def judge(
    problem: Problem, point: Point, plan: Linearized, failure: str | None
) -> tuple[bool, str]:
    """`converged` and `message`. `failure` says why the optimiser found no minimum, if so."""
    misfit = problem.misfit
    residual = problem.fit(point).residual
    levels = noise(problem, plan.noise)
    found = f"{levels[0]:.2%}" + (f" and {np.degrees(levels[1]):.2g}°" if misfit.phased else "")
    summary = (
        f"Misfit {mean_square(problem, residual):.3g} per reading; the noise is put at {found}."
    )

    held_back = np.mean((residual / np.maximum(plan.noise, problem.levels)[misfit.block]) ** 2) > 9
    if held_back and not (failure or plan.rule or misfit.robust):
        # The checks below need light linearised near an image that fits.
        return True, f"Converged, but this beta holds the image far from the data. {summary}"

    doubts, category = [], DataWarning
    # Allow for the scatter of the estimate, and for a stated level that is only roughly right.
    excess = misfit.stated & (plan.noise > 1.3 + 2 / np.sqrt(plan.spare + 1))
    if excess.any():
        doubts.append(f"The residual is {plan.noise[excess].max():.2g} times the stated noise.")
    elif max(levels) > _MOST_NOISE * (2 - problem.map.per_cell) and not misfit.stated.all():
        doubts.append("The residual is too large to be noise.")
    material = (plan.noise > 0.9 * problem.levels).any()
    if problem.roi is not None and (doubts or (material and _is_patterned(problem, plan.residual))):
        place = _change_outside(problem, point, plan)
        if place is not None:
            category = RegionWarning
            doubts.append(
                f"A change outside the region, near ({', '.join(f'{v:.3g}' for v in place)}) mm, "
                "would explain much of the residual: widen roi, or try propose_region."
            )
    spiky = _is_spiky(problem, point.x)
    if spiky and not misfit.relative:
        doubts.append("The image has spikes in the boundary cells, which model error causes.")
    if doubts:
        opening = failure or "A minimum was reached, but do not trust it."
        message = " ".join([opening, *doubts, summary]) + _advice(problem)
        warn(message, category)
        return False, message
    if failure:
        return False, f"{failure} {summary}"
    if spiky:
        summary += " Spikes in the boundary cells may come from the optodes and not the body."
    if not misfit.relative and not misfit.stated.all():
        summary += " Without a reference, that includes the model's own error."
    return True, f"Converged. {summary}"


def _advice(problem: Problem) -> str:
    misfit = problem.misfit
    options = {
        "a reference (measured, or simulated on a finer mesh)": not misfit.relative,
        "fit_gains=True": not misfit.fit_gains and problem.mesh.dim > 1,
        "robust=True for bad channels": not misfit.robust,
        "more unknowns": len(problem.map.changes) == 1 or not problem.map.per_cell,
        'noise="auto"': misfit.stated.any(),
        "smaller cells": True,
    }
    return f" Check units and background, or try {', '.join(k for k, v in options.items() if v)}."


def _is_patterned(problem: Problem, residual: np.ndarray) -> bool:
    """Whether neighbouring channels share their residual, as noise would not."""
    misfit, probe = problem.misfit, problem.model.probe
    parts = (residual / problem.levels[misfit.block]).reshape(misfit.kinds, -1)
    grid = np.stack([misfit.scatter(part, 0) for part in parts])
    products = []
    for axis, positions in ((-2, probe.sources), (-1, probe.detectors)):
        apart = cdist(positions, positions)
        np.fill_diagonal(apart, np.inf)
        products.append(grid * grid.take(apart.argmin(axis=1), axis=axis))
    # Mutual neighbours count twice, hence the wide margin.
    return np.sum(products) > 4 * np.linalg.norm(np.ravel(products))


def _rim(problem: Problem) -> np.ndarray:
    return (problem.mesh.faces.twins < 0).any(axis=1)


def _change_outside(problem: Problem, point: Point, plan: Linearized) -> np.ndarray | None:
    """Where a linearised image of the residual peaks, if that is significant and outside."""
    misfit, mesh, fit = problem.misfit, problem.mesh, problem.fit(point)
    # Boundary cells can mimic any error of the model under the optodes.
    cells = ~_rim(problem) | misfit.relative
    assert problem.roi is not None
    if not (cells & ~problem.roi).any():
        return None
    whole = problem.model.replace()
    columns: dict[str, list[np.ndarray]] = {name: [] for name in problem.map.changes}
    for medium, usable in zip(point.media, misfit.usable, strict=True):
        jacobian = whole.linearize(medium).jacobian()
        for name, parts in columns.items():
            relative = getattr(jacobian, name)[usable] * stack([medium], name, len(cells))
            parts.append(relative[:, cells])
    slopes = np.hstack([np.vstack(parts) for parts in columns.values()])
    design, y = plan.whiten(misfit.rows(fit.factor[:, None] * slopes)), -plan.whiten(plan.residual)
    spectrum = Spectrum(design, sparse.diags_array(np.tile(mesh.volumes[cells], len(columns))))
    curves = Curves(spectrum, y, misfit.freedom)
    image = spectrum.solve(y, curves.likeliest)
    left = np.sum((design @ image - y) ** 2) / (y @ y)
    # Without a reference the model's own error is patterned too, so more must be explained.
    if curves.evidence < SIGNIFICANT or left > (0.6 if misfit.relative else 0.2):
        return None
    peak = np.abs(image).reshape(len(columns), -1).max(axis=0).argmax()
    return None if problem.roi[cells][peak] else mesh.centers[cells][peak]


def _is_spiky(problem: Problem, x: np.ndarray) -> bool:
    """Whether boundary cells stand out from the cells behind them as much as anything inside."""
    index, mesh = problem.map.index, problem.mesh
    if index is None or not problem.map.per_cell or mesh.dim == 1:
        return False
    rim, twins = _rim(problem), mesh.faces.twins
    image = np.abs(np.arcsinh(x.reshape(len(problem.map.names), -1)))[:, index] * (index >= 0)
    cell, face = np.nonzero(rim[:, None] & (twins >= 0))
    behind = twins[cell, face] // twins.shape[1]
    steps = (image[:, cell] - image[:, behind])[:, ~rim[behind]]
    return bool(steps.size and steps.max() > max(0.25, 0.5 * image[:, ~rim].max()))

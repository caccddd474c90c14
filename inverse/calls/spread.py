"""What an instrument can see, before it is built."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from forward.mesh import Mesh, PlaneLayers
from forward.support.checks import coordinates, positive
from forward.support.doubts import give
from forward.support.errors import InputError
from inverse.data import optodes
from inverse.data.model import ForwardModel
from inverse.data.observations import with_phase_noise
from inverse.data.tissue import Media, Tissue, require_tissue
from inverse.evidence.beta import Curves
from inverse.linear.spectrum import Spectrum
from inverse.options import Options, takes_options
from inverse.priors.integral import Integral
from inverse.problem.evaluator import Evaluator
from inverse.problem.linearized import survey
from inverse.problem.plan import choose_beta
from inverse.problem.setup import pose
from inverse.result import PointSpread
from inverse.unknowns.maps import FieldMap
from inverse.verdict.judgement import doubts_of_the_model

_UNIT_BALL = {1: 2.0, 2: np.pi, 3: 4 / 3 * np.pi}
_WITHOUT = (
    "outside", "reference", "reference_medium", "fit_delays", "fit_positions", "misfit", "robust",
    "bounds",
)  # fmt: skip


@takes_options(without=_WITHOUT, noise=0.01, phase_noise=None, regularizer="smoothness")
def point_spread(
    model: ForwardModel,
    medium: Media,
    points: ArrayLike,
    *,
    contrast: float = 1.0,
    radius: float = 5.0,
    pairs: ArrayLike | None = None,
    **options: Any,
) -> PointSpread:
    """The linear image of a change at each of some points, from one Jacobian.

    The change is in the first of `unknowns`, and is imaged against a reference. Each image is the
    mean over all draws of the noise, under the β that is likeliest for such data.

    Args:
        points: `(points, dim)`, in mm.
        contrast, radius: a point carries as much as a ball of this radius in mm, with this relative
            change. A stronger one allows a smaller β, and so is sharper.
        pairs: mask `(sources, detectors)` of those that are measured; by default all.
        noise: relative; one number, or one per reading. With `photons`, far pairs are noisier.
        phase_noise: in degrees; by default as many radians as `noise`.
        regularizer: `Smoothness` or `Tikhonov`, or their names.

    The other arguments are those of `reconstruct`.
    """
    require_tissue(model, "point_spread")
    if isinstance(points, Medium) or not hasattr(model, "probe"):
        raise InputError("point_spread takes a model, a medium and points, in that order.")
    tissue = Tissue(model, medium)
    mesh = tissue.mesh
    cells = _cells(mesh, points)
    amount = positive(contrast, "contrast") * _ball(mesh.dim, positive(radius, "radius"))
    evaluator = _at_rest(tissue, pairs, options)
    problem = evaluator.problem
    unknowns = problem.unknowns
    is_linear = isinstance(problem.penalty, Integral) and problem.penalty.quadratic
    if not (isinstance(unknowns, FieldMap) and unknowns.per_cell and is_linear):
        raise InputError(
            "A point spread is a linear image, so it takes unknowns per cell, and only "
            "'smoothness' or 'tikhonov' as its regularizer."
        )
    if not unknowns.free[cells].all():
        raise InputError("Some points lie outside roi, where no change is imaged. Widen it.")
    give(doubts_of_the_model(problem, evaluator.light(problem.start)))

    tuning = problem.as_given()
    changes = np.zeros((unknowns.size, len(cells)))
    changes[unknowns.index[cells], np.arange(len(cells))] = amount / mesh.volumes[cells]
    effects = evaluator.slopes(problem.start, tuning).times(changes)
    # A large Jacobian keeps as many patterns as such data would need.
    frames = effects + np.random.default_rng(0).normal(size=effects.shape)
    linear = survey(evaluator, problem.start, tuning, frames=frames / np.sqrt(len(cells)))[0]
    whiten = linear.whitening(tuning.covariance, problem.start.x)
    spectrum = Spectrum.of(linear.visible, whiten)
    images = []
    signals = []
    for white in whiten(effects).T:
        # On average, noise adds one to the square along each pattern.
        squares = (spectrum.left.T @ white) ** 2 + 1
        spare = problem.rows.freedom - len(squares)
        curves = Curves(spectrum.power, squares, max(spare, 0), problem.penalty.limits)
        x = spectrum.solve(white, choose_beta(problem, curves) / problem.alpha)
        images.append(unknowns.image(x)[0])
        signals.append(np.linalg.norm(white))
    return _measured(tissue, cells, np.array(images), np.array(signals), unknowns.names[0])


def _cells(mesh: Mesh, points: ArrayLike) -> np.ndarray:
    if isinstance(mesh, PlaneLayers):
        raise InputError("Plane layers have no points to image. Use a mesh, such as Mesh.block.")
    places = coordinates(points, mesh.dim, "points")
    cells = mesh.locate(places)
    if (cells < 0).any():
        raise InputError(f"The point {places[cells.argmin()].tolist()} lies outside the body.")
    return cells


def _ball(dim: int, radius: float) -> float:
    return float(_UNIT_BALL[dim] * radius**dim)


def _at_rest(tissue: Tissue, pairs: ArrayLike | None, given: dict[str, Any]) -> Evaluator:
    """The problem whose data and reference are both the medium's own readings."""
    if isinstance(given["noise"], str) or isinstance(given["phase_noise"], str):
        raise InputError("There are no data to estimate the noise from. State it as a number.")
    tissue.prepare(None)  # for one solve, Case II never pays
    light = tissue.linearize(tissue.start)
    readings = np.stack([each.readings for each in light])
    if pairs is not None:
        mask = np.asarray(pairs)
        if mask.dtype != bool or mask.shape != readings.shape[1:3]:
            raise InputError(f"pairs must be a boolean mask of shape {readings.shape[1:3]}.")
        readings[:, ~mask] = np.nan
    readings = readings[0] if tissue.is_single else readings
    options = with_phase_noise(tissue, readings, Options(**given, reference=readings))
    return Evaluator(pose(tissue, readings, options), light)


def _measured(
    tissue: Tissue, cells: np.ndarray, images: np.ndarray, signals: np.ndarray, name: str
) -> PointSpread:
    """Each spot is what reaches half of its image's peak."""
    mesh = tissue.mesh
    points = mesh.centers[cells]
    spots = images >= images.max(axis=1, keepdims=True) / 2
    weights = spots * images * mesh.volumes
    shifts = weights @ mesh.centers / weights.sum(axis=1, keepdims=True) - points
    positions = np.vstack([tissue.probe.sources, tissue.probe.detectors])
    nearest = np.linalg.norm(points[:, None] - positions, axis=2).argmin(axis=1)
    inwards = -optodes.normals(mesh, positions[nearest])
    return PointSpread(
        images=images,
        points=points,
        width=2 * (spots @ mesh.volumes / _UNIT_BALL[mesh.dim]) ** (1 / mesh.dim),
        shift=shifts,
        depth_shift=np.sum(shifts * inwards, axis=1),
        signal_to_noise=signals,
        unknown=name,
        mesh=mesh,
        probe=tissue.probe,
    )

"""The solves of a fit: the first, which completes the problem, and one for each new point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from forward.support.memory import require_memory
from inverse.data import delays
from inverse.data.errors import Errors
from inverse.data.misfit import Fit, Misfit, anchor
from inverse.data.model import Light
from inverse.data.rows import Rows
from inverse.linear.low_rank import FIRST_RANK, BlockMatrix
from inverse.problem.exterior import Exterior
from inverse.problem.objective import Point, Problem, Tuning
from inverse.problem.setup import Setup
from inverse.problem.slopes import slopes_beyond, slopes_of
from inverse.unknowns.maps import Coefficients, FieldMap


class Evaluator:
    """Solves for the light, counts the solves, and keeps the latest."""

    def __init__(self, setup: Setup, light: Sequence[Light] | None = None) -> None:
        """The long part of the set-up: restrict the model, and solve for the initial media, unless
        their `light` is at hand."""
        subject = setup.subject
        unknowns = setup.unknowns
        count = len(setup.observations.rows)
        require_memory(
            8 * 5 * min(count, unknowns.size, 2 * FIRST_RANK) * (count + unknowns.size),
            f"A reconstruction of {unknowns.size:,} unknowns from {count:,} numbers",
            "Use larger cells or a region of interest.",
        )
        blank = setup.options.reference_medium
        blank_readings = None if blank is None else subject.blank_readings(blank)
        if light is None:
            subject.prepare(setup.roi if setup.options.outside is None else None)
            light = subject.linearize(unknowns.start)
        self.solves = len(light) * (1 + (blank is not None))
        first = delays.first_readings(setup.observations, light)
        misfit = anchor(setup.observations, first, blank_readings, setup.options)
        errors = Errors.of_noise(misfit.rows)
        self._noise = errors.as_given
        x = np.zeros(unknowns.size)
        start, light = self._point(setup, misfit, x, unknowns.start, light)
        self._latest: tuple[Point, Sequence[Light]] | None = start, light

        fit = misfit.fit(start.prediction, self._noise)
        self._exterior: Exterior | None = None
        slopes = self._slopes(setup, misfit.rows, start, light, fit)
        self._first_slopes: BlockMatrix | None = slopes
        # An image could mimic the model's errors, so they count as noise: unless the user has
        # spelt out the objective.
        is_tolerant = unknowns.per_cell and bool(setup.rule or not misfit.rows.stated.all())
        if unknowns.per_cell:
            errors = errors.with_cells(fit.residual**2)
        errors = errors.with_optodes(subject, misfit, light, setup.options, is_tolerant)
        if isinstance(unknowns, FieldMap) and is_tolerant:
            # What a uniform change explains is taken as real, or a wrong background would stay.
            errors = errors.apart_from(np.hstack([slopes.times(unknowns.uniform), fit.by_offset]))
        suited = replace(setup, penalty=setup.penalty.suited(slopes, fit.residual))
        self.problem = Problem(**vars(suited), misfit=misfit, errors=errors, start=start)

    def release(self) -> None:
        """Free the factorisations."""
        self._latest = None
        self._first_slopes = None

    def point(self, x: np.ndarray) -> Point | None:
        """Solve at x. None if the map gives no physical medium there, or the model no light."""
        problem = self.problem
        changed = problem.unknowns.coefficients(x)
        coefficients = {name: np.asarray(array) for name, array in changed.items()}
        if not all(np.isfinite(a).all() and a.min() >= 0 for a in coefficients.values()):
            return None
        self.release()
        exterior = self._exterior if self._exterior and self._exterior.serves(x) else None
        light = (exterior or problem.subject).linearize(coefficients)
        self.solves += len(light)
        if not all(np.isfinite(each.readings).all() for each in light):
            return None
        point, timed = self._point(problem, problem.misfit, x, coefficients, light)
        if exterior:
            prediction = replace(point.prediction, correction=exterior.correction(x))
            point = replace(point, prediction=prediction, exterior=exterior)
        self._latest = point, timed
        return point

    def holds(self, point: Point) -> bool:
        """Whether its light is at hand."""
        return self._latest is not None and self._latest[0] is point

    def light(self, point: Point) -> Sequence[Light]:
        """The light at a point, solved again unless it is the latest."""
        if not self.holds(point):
            self.release()
            light = (point.exterior or self.problem.subject).linearize(point.coefficients)
            self.solves += len(light)
            self._latest = point, delays.at_delays(light, point.prediction)
        assert self._latest is not None
        return self._latest[1]

    def slopes(self, point: Point, tuning: Tuning) -> BlockMatrix:
        """The derivative of the residual by x, `(rows, size)`."""
        problem = self.problem
        if point is problem.start and self._first_slopes and not problem.misfit.linear:
            return self._first_slopes
        fit = problem.fit(point, tuning.covariance)
        return self._slopes(problem, problem.rows, point, self.light(point), fit)

    def gradient(self, point: Point, tuning: Tuning) -> np.ndarray:
        """The objective's gradient, from one adjoint pass per wavelength."""
        problem = self.problem
        unknowns = problem.unknowns
        cells = np.flatnonzero(unknowns.free if point.exterior else unknowns.changing)
        chain = unknowns.chain(point.x)
        fit = problem.fit(point, tuning.covariance)
        cotangents = problem.misfit.cotangent(fit, tuning.covariance)
        gradient = tuning.beta * problem.penalty.gradient(point.x)
        for colour, light in enumerate(self.light(point)):
            pulled = light.vjp(cotangents[colour])
            by_name = {name: getattr(pulled, name).real[None, cells] for name in unknowns.start}
            gradient += problem.alpha * chain(colour, cells, by_name)[0]
        if point.exterior:
            pull = problem.misfit.weights(fit.residual, tuning.covariance) ** 2 * fit.residual
            levels = point.exterior.unknowns.is_level
            gradient[levels] += problem.alpha * pull @ point.exterior.slopes
        return gradient

    def _slopes(
        self, setup: Setup, rows: Rows, point: Point, light: Sequence[Light], fit: Fit
    ) -> BlockMatrix:
        """After a solve of the whole body, they renew the exterior that later points may hold."""
        unknowns = setup.unknowns
        exterior = point.exterior
        if isinstance(unknowns, FieldMap) and unknowns.backdrop is not None and not exterior:
            beyond = slopes_beyond(light, rows, fit.by_reading, unknowns, point.x)
            exterior = Exterior(setup.subject, unknowns, point.x, point.coefficients, light, beyond)
            self._exterior = exterior
        return slopes_of(light, rows, fit.by_reading, unknowns, point.x, exterior)

    def _point(
        self,
        setup: Setup,
        misfit: Misfit,
        x: np.ndarray,
        coefficients: Coefficients,
        light: Sequence[Light],
    ) -> tuple[Point, Sequence[Light]]:
        """The point, and its light at the delays that suit the data."""
        light, prediction = delays.predict(misfit, setup.observations.data, self._noise, light)
        return Point(x, coefficients, prediction), light

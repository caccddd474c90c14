"""All that the image should not explain, as terms: the instrument's noise, the model's errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inverse import assumptions
from inverse.data import optodes
from inverse.data.misfit import Fit, Misfit
from inverse.data.model import Light
from inverse.data.pulse import DELAYS
from inverse.data.rows import Rows
from inverse.data.subject import Subject
from inverse.evidence.terms import Belief, Covariance, Term
from inverse.linear.whitening import Whitening
from inverse.options import Options

NOISE = "the instrument's noise"
CELLS = "the cells' error"
NEAR = "the scatter of near pairs"
UNANNOUNCED = Belief(reluctance=assumptions.RELUCTANCE)
_AT_MOST_WHOLE = replace(UNANNOUNCED, most=1.0)
_STATED = Belief(doubt=assumptions.STATED_NOISE_DOUBT)
_UNSTATED = Belief(doubt=assumptions.NOMINAL_NOISE_DOUBT, kinship=assumptions.NOISE_KINSHIP)


@dataclass(frozen=True, eq=False)
class Errors:
    """The `terms` of one problem. The first are the noise levels, one for each block of rows.

    Attributes:
        announced: the names of the errors that the user asked to have fitted.
    """

    rows: Rows
    terms: tuple[Term, ...]
    announced: tuple[str, ...] = ()

    @classmethod
    def of_noise(cls, rows: Rows) -> Errors:
        """The instrument's noise alone."""
        least = assumptions.LEAST_NOISE**2 / rows.block_mean(rows.sigma**2)
        terms = []
        for block, is_stated in enumerate(rows.stated):
            belief = replace(_STATED if is_stated else _UNSTATED, least=least[block])
            terms.append(Term.scattered(NOISE, 1.0 * (rows.block == block), belief))
        return cls(rows, tuple(terms))

    def plus(self, *terms: Term) -> Errors:
        return replace(self, terms=(*self.terms, *terms))

    def with_cells(self, change: np.ndarray) -> Errors:
        """With the cells' error, given the squared change `(rows,)` that the image must explain.

        Half of it follows each reading's own change, and half their mean, as a reading that barely
        changes shares the others' error. The data cannot tell that half from noise. So it has its
        own variance, or the first would call for it, and it would take the noise's place.
        """
        sigma = self.rows.sigma
        typical = self.rows.block_mean(change * sigma**2)[self.rows.block] / sigma**2
        belief = replace(UNANNOUNCED, most=assumptions.CELL_ERROR**2)
        others = replace(self, terms=tuple(term for term in self.terms if term.name != CELLS))
        # What exceeds a stated noise is the cells' as far as it can be.
        shared = replace(belief, reluctance=0.0) if self.rows.stated.all() else belief
        halves = (change / 2, belief), (typical / 2, shared)
        return others.plus(*(Term.scattered(CELLS, *half) for half in halves))

    def with_optodes(
        self, subject: Subject, misfit: Misfit, light: Sequence[Light], options: Options, any_: bool
    ) -> Errors:
        """With the optodes' errors: those that the user announced, or `any_` that may be there."""
        rows = self.rows
        if not (any_ or options.fit_positions):
            return self
        patterns = optodes.error_patterns(subject.mesh, rows, misfit.start)
        patterns = subject.errors(patterns, misfit.linear)
        if optodes.POSITIONS in patterns:
            patterns |= rows.reading.own_errors(rows.channels, light)
        for name, scope in ((optodes.GAINS, rows.gain_scope), (DELAYS, rows.delay_scope)):
            if scope and scope != "global":
                patterns.pop(name, None)
        beliefs = dict.fromkeys(patterns if any_ else (), UNANNOUNCED)
        terms = []
        if optodes.DISTANCE in beliefs:
            blur = rows.for_each_part(optodes.blur(subject.mesh, rows.channels))
            terms.append(Term.scattered(NEAR, (blur / rows.sigma) ** 2, _AT_MOST_WHOLE))
        if optodes.DISTANCE in beliefs and options.reference is not None:
            # A reference leaves only the cells' error in the change. A larger trend would take
            # layers, and all else that every optode sees alike.
            change = np.mean(np.abs(misfit.target / misfit.start - 1) ** 2)
            most = float(assumptions.CELL_ERROR**2 * change)
            beliefs[optodes.DISTANCE] = replace(UNANNOUNCED, most=most)
        if options.fit_positions:
            shift = assumptions.NOMINAL_SHIFT**2
            beliefs[optodes.POSITIONS] = Belief(
                typical=shift, doubt=assumptions.NOMINAL_NOISE_DOUBT
            )
        for name, belief in beliefs.items():
            columns = rows.of(patterns[name])
            terms.append(Term.shared(name, columns, belief, assumptions.PATTERN_ERROR))
            if name == optodes.GAINS and len(rows.channels.pairs) > 1:
                # A fibre that loses contact does so at every wavelength.
                alike = optodes.at_all_wavelengths(columns, rows.channels)
                terms.append(replace(terms[-1], columns=alike))
        announced = (optodes.POSITIONS,) * bool(options.fit_positions)
        return replace(self.plus(*terms), announced=announced)

    def for_frames(self, y: np.ndarray, extra: Sequence[Term]) -> Errors:
        """For the changes y `(rows, times)` of a series, with `extra` terms that were announced.

        Over time one fibre may slip while the rest hold, so each gain has a variance of its own.
        """
        terms: list[Term] = []
        for term in self.terms:
            columns = (
                np.hsplit(term.columns, term.columns.shape[1])
                if term.name == optodes.GAINS
                else [term.columns]
            )
            terms += [replace(term, columns=each) for each in columns]
        announced = (*self.announced, *(term.name for term in extra))
        errors = Errors(self.rows, (*terms, *extra), announced)
        if not any(term.name == CELLS for term in terms):
            return errors
        unexplained = Whitening.of(np.ones(len(y)), 10 * self.rows.of(self.rows.gains))(y)
        return errors.with_cells(np.mean(unexplained**2, axis=1))

    @cached_property
    def as_given(self) -> Covariance:
        """The noise as stated, and the announced errors at their nominal size."""
        kept = (NOISE, *self.announced)
        variances = [term.belief.typical * (term.name in kept) for term in self.terms]
        return Covariance(self.terms, np.array(variances))

    def in_force(self, found: np.ndarray, rule: str | None, hidden: float = 0.0) -> Covariance:
        """The covariance to fit with, from the variances that the data show and the rule for β.

        A stated level is only ever raised, and stays if β is given. Errors of the optodes and a
        trend are in force up to the share `hidden` of the readings, whatever the data show.
        """
        stated = np.flatnonzero(self.rows.stated)
        if rule is None and self.rows.stated.all():
            return self.as_given
        variances = found[: len(self.terms)].copy()
        variances[stated] = np.maximum(variances[stated], 1) if rule else 1
        if rule == "discrepancy":
            return Covariance(self.terms, variances)  # which must be what the residual can show
        # Most of the model's error looks like an image, so the data cannot show how large it is.
        variances[[term.name == CELLS for term in self.terms]] = assumptions.CELL_ERROR**2
        # A spike under an optode mimics its gain or its shift, and so hides them from the data.
        # Where optodes moved or the cells blur them, those are taken to be as large.
        names = np.array([term.name for term in self.terms])
        loudness = np.array([self._mean_square(term.columns) for term in self.terms])
        causes = optodes.POSITIONS, optodes.DISTANCE
        largest = max((variances * loudness)[names == name].sum() for name in causes)
        floors = dict.fromkeys((optodes.GAINS, optodes.POSITIONS), max(largest, hidden**2))
        for name, floor in (floors | {optodes.DISTANCE: hidden**2}).items():
            own = names == name
            if loudness[own].any():
                variances[own] = np.maximum(variances[own], floor / loudness[own].sum())
        return Covariance(self.terms, variances, wary=True)

    def _mean_square(self, columns: np.ndarray) -> float:
        """Of the share by which unit amounts of these patterns `(rows, count)` change a reading."""
        return float(np.mean(np.sum(columns**2, axis=1) * self.rows.sigma**2))

    def apart_from(self, effects: np.ndarray) -> Errors:
        """With no trend of distance that could pass for these `effects` `(rows, count)`."""
        terms = list(self.terms)
        for k, term in enumerate(terms):
            if term.name == optodes.DISTANCE:
                alike = effects @ np.linalg.lstsq(effects, term.columns)[0]
                terms[k] = replace(term, columns=term.columns - alike)
        return replace(self, terms=tuple(terms))

    def noise_alone(self, covariance: Covariance) -> Covariance:
        """Without the model's errors."""
        is_noise = [term.name == NOISE for term in covariance.terms]
        return Covariance(covariance.terms, covariance.variances * is_noise)

    def levels(self, variances: np.ndarray) -> np.ndarray:
        """`(blocks,)`, the instrument's noise over the nominal one."""
        return np.sqrt(variances[: len(self.rows.stated)])

    def mean_square(self, misfit: Misfit, fit: Fit, covariance: Covariance) -> float:
        """The misfit per row, in units of the stated noise or, where none is, of the estimate."""
        raised = np.where(self.rows.stated, self.levels(covariance.variances) ** 2 - 1, 0)
        scatter = covariance.scatter - raised[self.rows.block]
        return float(misfit.loss(fit.residual, scatter) / len(scatter))

    def set_aside(self, fit: Fit, covariance: Covariance) -> dict[str, np.ndarray]:
        """By name, the part `(rows,)` of the data that each unannounced error takes."""
        names = [name for name in dict.fromkeys(covariance.owners) if name not in self.announced]
        return {
            str(name): covariance.patterns @ (fit.amounts * (covariance.owners == name))
            for name in names
        }

    def shifts(self, subject: Subject, fit: Fit, covariance: Covariance) -> dict[str, np.ndarray]:
        """How far the optodes moved, if that is fitted, as fields of a Result."""
        if optodes.POSITIONS not in self.announced:
            return {}
        index = [term.name for term in self.terms].index(optodes.POSITIONS)
        steps = np.sqrt(covariance.variances[index]) * fit.amounts
        along = optodes.tangents(subject.mesh, self.rows.channels)
        steps = steps[covariance.owners == optodes.POSITIONS].reshape(along.shape[:2])
        shifts = np.einsum("ot,otd->od", steps, along)
        count = len(subject.probe.sources)
        return {"source_shifts": shifts[:count], "detector_shifts": shifts[count:]}

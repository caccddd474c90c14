"""Noise, β and image depend on each other. On the linearised problem, settle all three."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from inverse.data.noise import Noise
from inverse.data.optodes import GAINS
from inverse.linear.spectrum import Modes, Spectrum
from inverse.linear.step import REWEIGHTINGS, LeastSquares, Linearized
from inverse.problem import Tuning
from inverse.tuning.beta import Curves, choose_beta
from inverse.tuning.noise import Estimate, choose_noise, in_force, is_tolerant, with_gains

SETTLED = 0.1  # a change of log β, or of a log variance, that is not worth following
MATERIAL = 0.3  # the share of the largest change from which another one counts
_PASSES = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """The linearised problem, solved.

    Attributes:
        target: its minimiser.
        estimate: the noise that the data showed when they were last asked.
        evidence: how strongly they called for any change at all; see `Curves`.
    """

    system: LeastSquares
    tuning: Tuning
    target: np.ndarray
    estimate: Estimate
    evidence: float

    @property
    def linear(self) -> Linearized:
        return self.system.linear

    def promise(self, z: np.ndarray) -> float:
        """How far the objective would fall from here to z, if light were linear."""
        fall = self.system.value(self.linear.x) - self.system.value(z)
        return self.linear.problem.alpha * fall / 2


def distance(one: Tuning, other: Tuning) -> float:
    """The largest change of a logarithm: of β, or on average of the variances."""
    variances = [t.noise.variance + np.sum(t.noise.patterns**2, axis=1) for t in (one, other)]
    moves = [np.log(variances[0] / variances[1]), np.log(one.noise.variance / other.noise.variance)]
    beta = np.log((one.beta + 1e-300) / (other.beta + 1e-300))
    return float(max(abs(beta), np.abs(moves).mean(axis=1).max()))


def least_squares(linear: Linearized, tuning: Tuning, z: np.ndarray) -> LeastSquares:
    """The linearised objective, over α / 2."""
    whiten = linear.whitening(tuning.noise, z)
    return LeastSquares(linear, whiten, tuning.beta / linear.problem.alpha)


def _may_be_gains(linear: Linearized, noise: Noise) -> bool:
    """Whether a compact image has a spike under an optode, or would have without its gain."""
    problem = linear.problem
    if problem.penalty.quadratic or not (is_tolerant(problem) and GAINS in problem.errors.patterns):
        return False
    image, probe = problem.map.image(linear.x), problem.model.probe
    image = np.abs(image - np.median(image, axis=1, keepdims=True)).max(axis=0)
    mesh, optodes = problem.model.mesh, np.vstack([probe.sources, probe.detectors])
    under = KDTree(mesh.centers).query(optodes, min(2**mesh.dim, len(image)))[1]
    return GAINS in noise.groups or image[under].max() > MATERIAL * image.max()


def _without_spikes(linear: Linearized, tuning: Tuning) -> np.ndarray:
    """The image, were gains as large as the signal. A real change near an optode outlasts that."""
    errors = linear.problem.errors
    noise = with_gains(tuning.noise, np.mean(errors.change * errors.channels.sigma**2))
    return least_squares(linear, Tuning(replace(noise, rest=0), tuning.beta), linear.x).minimize(
        linear.x
    )


def plan(linear: Linearized, tuning: Tuning, slack: float = SETTLED) -> Plan:
    """Choose the noise and β, and find the minimiser. `tuning` stays if it is within `slack`."""
    problem, z = linear.problem, linear.x
    penalty = problem.penalty.near(z)
    # The noise is judged under the prior as it is before any image. One that had adapted to the
    # image would vouch for that image's own artefacts.
    modes = Modes.of(linear.jacobian, penalty.bound(0 * z))
    y = (linear.y - linear.jacobian.times(modes.prior.centre))[:, None]
    estimate = choose_noise(linear, modes, y, tuning.noise)
    if not estimate.noise.spreads.any() and _may_be_gains(linear, tuning.noise):
        del modes
        modes = Modes.of(linear.jacobian, penalty.bound(_without_spikes(linear, tuning)))
        second = choose_noise(linear, modes, y, tuning.noise)
        estimate = second if second.noise.spreads.any() else estimate
    noise = in_force(problem, estimate.noise)
    for _ in range(_PASSES):
        if z.any() and not penalty.quadratic:
            del modes  # they are large
            modes = Modes.of(linear.jacobian, penalty.bound(z))
        whiten = linear.whitening(noise, z)
        spectrum = Spectrum.of(modes, whiten)
        curves = Curves.of(spectrum, whiten(y), problem.penalty.gaussian_limits)
        fresh = Tuning(noise, choose_beta(problem, curves))
        if (moved := distance(tuning, fresh)) < slack:
            break
        tuning = fresh
        z = modes.prior.centre + spectrum.solve(whiten(y[:, 0]), tuning.beta / problem.alpha)
        del spectrum
        if penalty.quadratic and not problem.misfit.robust:
            break
        if moved < 1:
            z = least_squares(linear, tuning, z).minimize(z, reweightings=REWEIGHTINGS // 2)
    system = least_squares(linear, tuning, z)
    return Plan(system, tuning, system.minimize(z), estimate, curves.evidence())

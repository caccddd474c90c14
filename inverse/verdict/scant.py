"""How much larger the noise may be than the residual of a few readings shows."""

from __future__ import annotations

import numpy as np

from inverse.assumptions import NOMINAL_NOISE_DOUBT
from inverse.problem.plan import Plan


def widening(plan: Plan) -> float:
    """The factor on the error bars of a few parameters, for a noise that had to be estimated.

    With ν readings to spare and a residual sum of squares S, the logarithm t of the variance has
    the density exp(−ν t / 2 − S exp(−t) / 2) times its prior. The fit takes the likeliest t, and
    error bars need the mean of exp(t). That is S / (ν − 2) for many readings, as in Student's
    distribution. For one or two, a small S may be chance, and it is about the nominal variance.
    """
    linear = plan.linear
    problem = linear.problem
    rows = problem.rows
    if not problem.is_determined or rows.stated.all():
        return 1.0
    spare = rows.freedom - problem.unknowns.size
    squares = np.sum(plan.whiten(linear.jacobian.times(plan.target) - linear.y) ** 2)
    nominal = -np.mean(np.log(plan.tuning.covariance.scatter))
    t = np.linspace(-10, max(nominal, 0) + 20, 2000)
    prior = ((t - nominal) / (2 * np.log(NOMINAL_NOISE_DOUBT))) ** 2
    surprise = spare * t + squares * np.exp(-t) + prior
    chances = np.exp((surprise.min() - surprise) / 2)
    mean = np.average(np.exp(t), weights=chances)
    # The prior's tail is no measurement: past the nominal noise, widen as three spare readings do.
    return float(np.sqrt(np.clip(mean, 1, max(np.exp(nominal), 3))))

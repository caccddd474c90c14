"""Seeded random problems: whether the noise is found, fits end, and the verdict is right.

    python -m tests.benchmarks.suite [FIRST_SEED] [COUNT]

The defaults of `reconstruct` were chosen on seeds below 30,000. Report on others.
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.stats import binomtest

from tests.benchmarks.harness import row, table
from tests.benchmarks.problems import BODIES, MISTAKES, PRIORS, UNKNOWNS, Case


@dataclass
class Outcome:
    """`groups` name the rows that a problem counts in. `noise` is found over true."""

    groups: set
    readings: int
    noise: float | None
    cycles: bool
    ends: bool
    bad: bool
    warned: bool
    silent: bool
    greyed: bool


def cycles(images):
    """Whether the fit twice comes back to an image that it had left by over 1%."""
    returns = 0
    for k, image in enumerate(images):
        gaps = [np.abs(np.log(image / earlier)).max() for earlier in images[:k]]
        returns += k > 1 and gaps[-1] > 0.01 and min(gaps[:-1]) < gaps[-1] / 10
    return returns > 1


def judge(case):
    images = []
    result, warned = case.reconstruct(callback=lambda now: images.append(now.medium.mua))
    faults = case.faults(result)
    bad = bool(faults.size)
    outcome = Outcome(
        groups={"all", case.kind, case.mistake, case.unknowns, case.prior},
        readings=case.readings,
        noise=result.noise / case.noise if case.model_is_right else None,
        cycles=cycles(images) or (np.diff(result.history["surprise"]) > 0).any(),
        ends="max_iterations" not in result.message,
        bad=bad,
        warned=warned,
        silent=bad and not (warned or case.is_blind(result, faults)),
        greyed=any(case.is_blind(result, case.mesh.locate([c])) for c, _, _ in case.targets),
    )
    if outcome.silent or (warned and not bad):
        print(f"Seed {case.seed} is {'silent' if bad else 'doubted'}: {case.kind}, {case.mistake}")
    return outcome, result


def rate(name, marks):
    share = binomtest(int(np.sum(marks)), len(marks))
    low, high = share.proportion_ci()
    row(name, f"{share.k} of {share.n}", f"{share.statistic:.1%}", f"{low:.1%} to {high:.1%}")


def report(title, outcomes):
    sizes = [each.readings for each in outcomes]
    title = f"{title}, with {min(sizes)} to {max(sizes):,} readings"
    table(title, "What", "Count", "Share", "95% interval")
    noises = np.array([each.noise for each in outcomes if each.noise is not None])
    rate(
        "Noise within a factor of 1.5, where the model is right", abs(np.log(noises)) < np.log(1.5)
    )
    rate("Cycles", [each.cycles for each in outcomes])
    rate("Ends before max_iterations", [each.ends for each in outcomes])
    rate("Bad images that are silent", [each.silent for each in outcomes if each.bad])
    rate("Good images that are doubted", [each.warned for each in outcomes if not each.bad])
    rate("Good images with a target in grey", [each.greyed for each in outcomes if not each.bad])
    table("By kind", "Problems", "Bad", "With a warning", "Silent", "Good", "Doubted")
    bodies = dict.fromkeys(body.__name__ for body in BODIES)
    for name in ("all", *bodies, *UNKNOWNS, *PRIORS, *MISTAKES):
        bad = [each for each in outcomes if name in each.groups and each.bad]
        good = [each for each in outcomes if name in each.groups and not each.bad]
        warned, silent = (sum(getattr(each, mark) for each in bad) for mark in ("warned", "silent"))
        row(name, len(bad), warned, silent, len(good), sum(each.warned for each in good))


def main(first=30_000, count=300):
    outcomes = [judge(Case(seed))[0] for seed in range(first, first + count)]
    report(f"Seeds {first} to {first + count - 1}", outcomes)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

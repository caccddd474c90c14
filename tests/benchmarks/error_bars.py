"""How often the error bars of an image cover a target's mean, on fine and on coarse cells.

    python -m tests.benchmarks.error_bars [FIRST_SEED] [COUNT]

These are the suite's problems that have targets and few readings, and no mistake or soft prior.
"""

import sys

import numpy as np

from tests.benchmarks.harness import row, table
from tests.benchmarks.problems import CELL, LOW, Case

COARSE = {2: 6.0, 3: 6.4}
READINGS = range(60, 500)


def scores(case, cell):
    """For each target that holds a cell: its error in error bars, and whether it is in grey."""
    case.mesh = mesh = case.body.mesh(cell)
    if case.roi is not None:
        case.roi = np.any([case.within(c, r + 7) for c, r, _ in case.targets], axis=0)
    result = case.reconstruct(uncertainty=True)[0]
    name, background = ("HbO", 4 * case.mua) if case.colours > 1 else ("mua", case.mua)
    truth = background * case.factor(mesh)
    for center, radius, _ in case.targets:
        inside = case.within(center, radius)
        if inside.any():
            volumes = inside * mesh.volumes
            value, std = result.quantity(name, inside)
            error = value - np.average(truth, weights=volumes)
            yield abs(error) / std, np.average(result.sensitivity, weights=volumes) < LOW


def main(first=30_000, count=300):
    groups = {}
    for case in map(Case, range(first, first + count)):
        is_plain = case.model_is_right and case.prior == "default"
        if is_plain and case.targets and case.readings in READINGS:
            for cell in (CELL[case.dim], COARSE[case.dim]):
                for score, is_grey in scores(case, cell):
                    name = "Any, in grey" if is_grey else f"{cell:g} mm in {case.dim}D"
                    groups.setdefault(name, []).append(score)
    header = "Cells", "Targets", "Within one", "Within two", "Median", "Largest"
    table("Errors of targets' means, in error bars", *header)
    for name in sorted(groups):
        found = np.array(groups[name])
        shares = (f"{np.mean(found < bars):.0%}" for bars in (1, 2))
        row(name, len(found), *shares, np.median(found), found.max())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

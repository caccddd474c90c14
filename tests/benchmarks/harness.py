"""Timing, tables and the baselines' settings, shared by the benchmarks."""

import multiprocessing
import platform
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu
from threadpoolctl import threadpool_limits

from forward.cells.stiffness import Stiffness
from forward.engines.base import Matrices
from tests.forward.problems import gap

COMPARED = "What", "Ours", "Theirs", "Ours ÷ theirs"
ORDERINGS = {
    "COLAMD": {"permc_spec": "COLAMD"},
    "MMD_ATA": {"permc_spec": "MMD_ATA"},
    "MMD_AT_PLUS_A": {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.01,
        "options": {"SymmetricMode": True},
    },
}


def once(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def seconds(*functions, repeats=5):
    """The median time of each, taken in turns after one call each to warm up."""
    times = [[once(function)[0] for function in functions] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def settled(function):
    """Seconds and result. A call under two seconds only warms up, for a median of three more."""
    spent, result = once(function)
    return (spent if spent > 2 else np.median([once(function)[0] for _ in range(3)])), result


def same(found, expected, within=1e-8):
    """A ratio of times means nothing unless both sides give the same answer."""
    if not gap(found, expected) < within:
        raise AssertionError(f"The answers differ by {gap(found, expected):.1e}.")


def stages(model, medium):
    """Functions for the elements, and for the factorisation given those."""
    choice = model.solver.choice(model.optics(medium))
    coefficients = choice.layout.coefficients(model.optics(medium))
    rule = choice.layout.discretisation(medium.n).rule
    whole = choice.whole
    cells = Stiffness(rule, whole.numbering, coefficients)
    matrices = Matrices(cells.pool, cells.base, rule.symmetric)
    return (
        lambda: Stiffness(rule, whole.numbering, coefficients),
        lambda: whole.plan.factorize(matrices),
    )


def resident(field="VmHWM"):
    """Gigabytes that this process has held at most, or with "VmRSS" holds now. Linux only."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e9


def best_ordering(matrix):
    """The name of SuperLU's fastest ordering for this very matrix: it changes with the size."""
    with threadpool_limits(1):
        times = seconds(*(partial(superlu, matrix, name) for name in ORDERINGS), repeats=3)
    return list(ORDERINGS)[np.argmin(times)]


def superlu(matrix, ordering):
    return splu(matrix, **ORDERINGS[ordering])


def ilu_gmres(matrix, right, ordering):
    """The paper's baseline for one right-hand side: seconds for the ILU and for GMRES(5)."""
    # SuperLU reserves fill_factor × nonzeros at once, and counts them in 32 bits.
    options = {"drop_tol": 1e-6, "fill_factor": min(100, max(4, 2e8 / matrix.nnz))} | ORDERINGS[
        ordering
    ]
    setup, factors = settled(lambda: spilu(matrix, **options))
    preconditioner = LinearOperator(matrix.shape, factors.solve)
    # Thin cells have huge entries, whose rounding no residual can get under.
    floor = np.finfo(float).eps * np.linalg.norm(abs(matrix) @ abs(factors.solve(right)))
    spent, (solved, failed) = settled(
        lambda: gmres(
            matrix, right, rtol=1e-10, atol=floor, restart=5, maxiter=200, M=preconditioner
        )
    )
    if failed:
        raise AssertionError("GMRES did not converge.")
    return setup, spent, solved


def table(title, *header):
    print(f"\n{title}\n")
    row(*header)
    print("|---" * len(header) + "|")


def row(*cells):
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def ratio(what, ours, theirs):
    row(what, ours, theirs, f"{theirs / ours:.1f}×")


def compare(what, ours, theirs):
    """A row under the heads `COMPARED`."""
    row(what, ours, theirs, f"{ours / theirs:.2f}")


def cost(what, part, whole):
    row(what, part, whole, f"{part / whole:.2f}")


def fresh(function, *args):
    """Call it in a new process, whose memory is all its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{len(names)} × {names[0]}" if names else platform.processor()


def run(*parts, names=None):
    """Run the parts that are named, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(names or ()) - set(known):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    for name in names or known:
        known[name]()

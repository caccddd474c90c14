"""What turns the Laplace transform of a pulse's curve into what an instrument reports."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from forward.support.checks import real_array
from forward.support.doubts import Doubt, Report, give
from forward.support.errors import InputError, UnitWarning
from forward.timing.expansion import Expansion

LIGHT_MM_PER_NS = 299.792458


class Timing(Protocol):
    """`transform` is `(..., nodes)`, at each s of `laplace` in 1/ns. There are `count`
    outputs."""

    laplace: np.ndarray
    count: int
    response: Response

    def read(self, transform: np.ndarray) -> np.ndarray:
        """`(..., count)`."""

    def slopes(self, transform: np.ndarray) -> np.ndarray:
        """`(..., nodes, count)`: the outputs change by the real part of d transform @ slopes."""

    def doubts(self, transform: np.ndarray, pairs: np.ndarray | None = None) -> Iterator[Doubt]:
        """Whether the outputs are resolved: all, or those of the mask `pairs` `(...)`."""

    def delayed(self, delay_ns: np.ndarray) -> Timing:
        """The same, for light that comes so much later in each pair."""

    def by_delay(self, transform: np.ndarray) -> np.ndarray:
        """The outputs' change per ns of delay, `(..., count)`."""

    def of_series(self, expansion: Expansion) -> Timing:
        """The same, for a `transform` that holds the terms of that expansion instead."""


def combine_rows(by_node: Sequence[np.ndarray], slopes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The rows `(readings, cells)` of the `mask` `(sources, detectors, outputs)`, from each node's
    rows for the pairs that it touches, and the `slopes` `(sources, detectors, nodes, outputs)`."""
    used = mask.any(axis=2)
    matrix = np.empty((mask.sum(), by_node[0].shape[1]))
    end = 0
    for pair, (weights, chosen) in enumerate(zip(slopes[used], mask[used], strict=True)):
        start = end
        end += chosen.sum()
        matrix[start:end] = (weights[:, chosen].T @ np.array([x[pair] for x in by_node])).real
    return matrix


def span_doubts(times: np.ndarray, name: str) -> Iterator[Doubt]:
    """Whether rising `times` can be in ns."""
    span = times[-1] - times[0]
    if span > 200 or 0 < span < 1e-5:
        unit = "ps, divide by 1000" if span > 1 else "s, multiply by 1e9"
        text = f"{name} spans {span:g} ns. If its times are in {unit}."
        yield Doubt(f"unit of {name}", text, UnitWarning)


def response_arrays(irf: Any) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """A read-only copy of a user's `irf`: counts, or their times and the counts."""
    if isinstance(irf, tuple) and len(irf) == 2 and np.ndim(irf[0]):
        return real_array(irf[0], "irf's times"), real_array(irf[1], "irf")
    return real_array(irf, "irf")


@dataclass(frozen=True, eq=False)
class Response:
    """An instrument's response: pulses at rising `times` `(samples,)` in ns, with `shares` `(...,
    samples)` that sum to 1, all later by `delay` `(...)`."""

    times: np.ndarray
    shares: np.ndarray
    delay: np.ndarray

    @classmethod
    def of(
        cls, irf: Any, edges: np.ndarray | None, pairs: tuple[int, int], report: Report = give
    ) -> Response:
        """From `response_arrays`, for gates between `edges` and so many sources and detectors."""
        if irf is None:
            return cls(np.zeros(1), np.ones(1), np.zeros(()))
        if isinstance(irf, tuple):
            times, counts = irf
        elif edges is not None:
            times = (edges[:-1] + edges[1:]) / 2
            counts = irf
        else:
            raise InputError("Without gates, irf needs its own times: pass (times_ns, counts).")
        if times.ndim != 1 or (np.diff(times) <= 0).any():
            raise InputError("irf's times must be one rising row, in ns.")
        leading = zip(counts.shape[-2::-1], pairs[::-1], strict=False)
        if (
            counts.shape[-1:] != times.shape
            or counts.ndim > 3
            or any(found not in (1, expected) for found, expected in leading)
        ):
            raise InputError(
                f"irf has shape {counts.shape}, expected {times.shape}, or {(*pairs, len(times))} "
                "with one for each pair. Give a count for each gate, or a tuple (times_ns, counts)."
            )
        # Taking a background away leaves some negative counts, which must stay to cancel the rest.
        total = counts.sum(axis=-1, keepdims=True)
        if (2 * total <= abs(counts).sum(axis=-1, keepdims=True)).any():
            raise InputError(
                "irf is empty, or largely negative. Cut it to the times round its pulse."
            )
        if isinstance(irf, tuple):
            report(span_doubts(times, "irf"))
        (lit,) = counts.reshape(-1, len(times)).any(axis=0).nonzero()
        return cls(times[lit], counts[..., lit] / total, np.zeros(()))

    @property
    def width(self) -> float:
        """In ns, of a square pulse as high as the sharpest of them; 0 for an impulse."""
        if len(self.times) < 2:
            return 0.0
        return float(np.diff(self.times).min() / self.shares.max())

    def delayed(self, delay_ns: np.ndarray) -> Response:
        return Response(self.times, self.shares, self.delay + delay_ns)

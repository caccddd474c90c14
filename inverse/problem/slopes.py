"""The Jacobian of the residual by the parameters, on usable readings and free cells alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from forward.derivatives.adjoint import NodeLinearization
from forward.support.arrays import batches
from inverse.data.model import Light
from inverse.data.rows import Rows
from inverse.linear import low_rank
from inverse.linear.low_rank import Block, BlockMatrix
from inverse.problem.exterior import Exterior
from inverse.unknowns.maps import Chain, FieldMap, Map


def slopes_of(
    light: Sequence[Light],
    rows: Rows,
    by_reading: np.ndarray,
    unknowns: Map,
    x: np.ndarray,
    exterior: Exterior | None = None,
) -> BlockMatrix:
    """`(rows, size)` at fixed gains, from the light at x and `Fit.by_reading`.

    An image comes a few cells at a time, since a model finds all pairs of a cell at once. Other
    parameters need every cell, and come a few readings at a time. Only the region's cells are
    asked: an `exterior` brings the slopes through the others.
    """
    cells = np.flatnonzero(unknowns.free)
    block = partial(_block, light, rows, by_reading, unknowns, unknowns.chain(x))

    def of_image(colour: int, readings: np.ndarray) -> Iterator[Block]:
        own = rows.of_readings(readings)
        # A block passes through several copies, which should stay in the cache.
        for some in batches(len(cells), len(own), low_rank.ENTRIES // 32):
            by_name = np.hsplit(block(colour, readings, cells[some]), len(unknowns.names))
            for k, part in enumerate(by_name):
                yield own, slice(k * len(cells) + some.start, k * len(cells) + some.stop), part

    def of_parameters(colour: int, readings: np.ndarray) -> Iterator[Block]:
        width = rows.reading.parts * max(len(cells), unknowns.size)
        for some in batches(len(readings), width, low_rank.ENTRIES):
            own = rows.of_readings(readings[some])
            entries = block(colour, readings[some], cells)
            if exterior:
                entries[:, exterior.unknowns.is_level] += exterior.slopes[own]
            yield own, slice(None), entries

    def compute() -> Iterator[Block]:
        blocks: Callable[[int, np.ndarray], Iterator[Block]]
        blocks = of_image if unknowns.per_cell and not exterior else of_parameters
        for colour, each in enumerate(light):
            _prepare(each, unknowns)
            yield from blocks(colour, np.flatnonzero(rows.channels.colour == colour))

    return BlockMatrix((len(rows), unknowns.size), compute)


def slopes_beyond(
    light: Sequence[Light], rows: Rows, by_reading: np.ndarray, unknowns: FieldMap, x: np.ndarray
) -> np.ndarray:
    """`(rows, levels)`, the slopes by a backdrop's levels, through the cells beyond the region."""
    cells = np.flatnonzero(~unknowns.free)
    chain = unknowns.chain(x)
    total = np.zeros((len(rows), unknowns.is_level.sum()))
    for colour, each in enumerate(light):
        _prepare(each, unknowns)
        readings = np.flatnonzero(rows.channels.colour == colour)
        own = rows.of_readings(readings)
        for some in batches(len(cells), len(own), low_rank.ENTRIES // 32):
            block = _block(light, rows, by_reading, unknowns, chain, colour, readings, cells[some])
            total[own] += block[:, unknowns.is_level]
    return total


def _block(
    light: Sequence[Light],
    rows: Rows,
    by_reading: np.ndarray,
    unknowns: Map,
    chain: Chain,
    colour: int,
    readings: np.ndarray,
    cells: np.ndarray,
) -> np.ndarray:
    """What the chain gives for some readings at one wavelength, through some cells."""
    pairs = reading_mask(rows, readings)
    mask = np.zeros_like(unknowns.free)
    mask[cells] = True
    by_coefficient = {
        name: as_rows(rows, readings, by_reading, light[colour].rows(name, pairs, mask))
        for name in unknowns.start
    }
    return chain(colour, cells, by_coefficient)


def _prepare(light: Light, unknowns: Map) -> None:
    """Rows need the light, and not its far larger factors."""
    if isinstance(light, NodeLinearization):
        light.lean(derivatives=True)
        light.prepare_rows(list(unknowns.start))


def reading_mask(rows: Rows, readings: np.ndarray) -> np.ndarray:
    """`(sources, detectors, ...)`, for the indices of some readings at one wavelength."""
    chosen = np.zeros(len(rows.channels.pair), bool)
    chosen[readings] = True
    return np.asarray(rows.channels.scatter(chosen, False).any(axis=0))


def as_rows(
    rows: Rows, readings: np.ndarray, by_reading: np.ndarray, derivatives: np.ndarray
) -> np.ndarray:
    """From the `derivatives` `(readings, count)` of some readings to those of their rows."""
    scaled = rows.reading.split(by_reading[readings, None] * derivatives)
    scaled /= rows.sigma[rows.of_readings(readings), None]
    return np.asarray(scaled)

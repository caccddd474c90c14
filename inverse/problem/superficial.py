"""Broad changes in the scalp, as terms: smooth fields of a few sizes in the cells of a mask."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from inverse.assumptions import SUPERFICIAL_SCALES
from inverse.data.errors import UNANNOUNCED
from inverse.evidence.terms import Covariance, Term
from inverse.problem.evaluator import Evaluator
from inverse.problem.slopes import slopes_of
from inverse.support import boxes, membership
from inverse.unknowns.binding import bind
from inverse.unknowns.choices import Chromophores
from inverse.unknowns.maps import FieldMap


@dataclass(frozen=True, eq=False)
class Superficial:
    """A term for each size.

    Attributes:
        unknowns: the fit's fields, in each cell of the mask.
        shapes: for each term `(unknowns.size, count)`, the change that each of its columns is.
    """

    unknowns: FieldMap
    terms: tuple[Term, ...]
    shapes: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, evaluator: Evaluator, mask: np.ndarray) -> Superficial:
        problem = evaluator.problem
        spectra = problem.options.parameters
        per_cell = replace(spectra, labels=None) if isinstance(spectra, Chromophores) else None
        unknowns = bind(per_cell, problem.subject, mask, problem.unknowns.names, None)
        assert isinstance(unknowns, FieldMap)
        by_reading = problem.fit(problem.start, problem.errors.as_given).by_reading
        light = evaluator.light(problem.start)
        slopes = slopes_of(light, problem.rows, by_reading, unknowns, np.zeros(unknowns.size))
        centers = problem.subject.mesh.centers[mask]
        terms = []
        shapes = []
        for scale in SUPERFICIAL_SCALES:
            shape = linalg.block_diag(*[bumps(centers, scale).toarray()] * len(unknowns.names))
            # The probe sees few of the bumps, and few mixtures of those.
            left, sizes, right = linalg.svd(slopes.times(shape), full_matrices=False)
            name = f"superficial changes of {scale:g} mm"
            terms.append(Term.shared(name, left * sizes, UNANNOUNCED))
            shapes.append(shape @ right.T)
        return cls(unknowns, tuple(terms), tuple(shapes))

    def changes(self, covariance: Covariance, pulls: np.ndarray) -> np.ndarray:
        """`(times, unknowns.size)`, the likeliest ones, given C⁻¹ y `(rows, times)`."""
        total = np.zeros((pulls.shape[1], self.unknowns.size))
        for term, shape in zip(self.terms, self.shapes, strict=True):
            variance = covariance.variances[covariance.terms.index(term)]
            total += variance * (pulls.T @ term.columns) @ shape.T
        return total


def bumps(centers: np.ndarray, scale: float) -> sparse.csr_array:
    """`(cells, count)`. With independent amounts they make a field of unit variance, whose
    correlation falls as exp(-r² / 2 scale²)."""
    members = membership(boxes(centers, scale))
    middles = members.T @ centers / members.sum(axis=0)[:, None]
    near = KDTree(centers).sparse_distance_matrix(KDTree(middles), 3 * scale, output_type="ndarray")
    heights = np.exp(-((near["v"] / scale) ** 2))
    heights /= np.sqrt(np.bincount(near["i"], heights**2))[near["i"]]
    return sparse.csr_array((heights, (near["i"], near["j"])), (len(centers), len(middles)))

"""Operators and their solves, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from inverse.evidence.beta import Curves
from inverse.linear import low_rank
from inverse.linear.chebyshev import Chebyshev
from inverse.linear.gram import DriftingGram
from inverse.linear.least_squares import LeastSquares, Squares
from inverse.linear.low_rank import BlockMatrix, LowRank
from inverse.linear.quadratic import Quadratic
from inverse.linear.spectrum import Spectrum, Visible
from inverse.linear.whitening import Whitening
from tests.inverse.cases import small


def spectrum_of(design, prior):
    white = Whitening.of(np.ones(len(design)), np.zeros((len(design), 0)))
    jacobian = LowRank(np.eye(len(design)), design, len(design))
    return Spectrum.of(Visible.of(jacobian, prior), white)


@pytest.mark.parametrize("shape", [(7, 12), (12, 7)])
def test_a_spectrum_solves_the_normal_equations(shape):
    random = np.random.default_rng(0)
    design, y, ones = (
        random.normal(size=shape),
        random.normal(size=shape[0]),
        np.ones((shape[1], 1)),
    )
    root = random.normal(size=(shape[1], 30))
    matrix = root @ root.T
    prior = Quadratic(sparse.csr_array(matrix), matrix.diagonal(), 0 * ones[:, 0], ones, np.r_[0.1])
    normal = design.T @ design + 0.3 * np.linalg.inv(np.linalg.inv(matrix) + ones @ ones.T / 0.1)
    spectrum = spectrum_of(design, prior)
    np.testing.assert_allclose(spectrum.solve(y, 0.3), np.linalg.solve(normal, design.T @ y))
    np.testing.assert_allclose(spectrum.variance(0.3), np.diag(np.linalg.inv(normal)))


def test_krylov_solves_and_probed_error_bars_are_close():
    random, size = np.random.default_rng(0), 1500
    matrix = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(size, size))
    design = np.exp(-(((np.arange(size) - random.uniform(0, size, (40, 1))) / 30) ** 2))
    prior = Quadratic(
        aslinearoperator(matrix), matrix.diagonal(), np.zeros(size), np.zeros((size, 0))
    )
    spectrum, y = spectrum_of(design, prior), design @ random.normal(size=size)
    covariance = np.linalg.inv(design.T @ design + 0.3 * matrix.toarray())
    exact = covariance @ design.T @ y
    assert np.linalg.norm(spectrum.solve(y, 0.3) - exact) < 0.05 * np.linalg.norm(exact)
    assert np.sqrt(np.mean((spectrum.variance(0.3) / covariance.diagonal() - 1) ** 2)) < 0.06


@pytest.mark.parametrize("error", [0.03, 0.2])
def test_a_rough_inverse_is_as_close_as_asked_along_every_direction(error):
    random = np.random.default_rng(0)
    jumps = sparse.eye_array(199, 200) - sparse.eye_array(199, 200, k=1)
    faces, cells = (sparse.diags_array(random.lognormal(size=size)) for size in jumps.shape)
    matrix = (30 * jumps.T @ faces @ jumps + cells).tocsr()
    rough = Chebyshev.of(matrix).solve(np.eye(200), error)
    assert error / 3 < np.abs(np.linalg.eigvals(rough @ matrix) - 1).max() < error


def test_a_drifting_gram_matrix_is_exact_for_variances_close_to_those_asked():
    random = np.random.default_rng(0)
    matrix, wanted = random.normal(size=(5, 200)), np.ones(200)
    drifting = DriftingGram(matrix)
    for spread in (0.3, 0.3, 0.3, 30, 0.3):
        wanted = 3 * wanted * random.lognormal(0, spread, 200)
        held, gram = drifting.near(wanted)
        assert np.abs(np.log(held / wanted)).max() < np.log(1.51)
        np.testing.assert_allclose(gram, matrix * held @ matrix.T, atol=1e-12 * gram.max())


@pytest.mark.parametrize("weight", [1, 1e-6])
@pytest.mark.parametrize("shape", [(20, 60), (60, 20)])
def test_least_squares_reach_the_dense_minimum(shape, weight):
    random, size = np.random.default_rng(0), shape[1]
    design, y = random.normal(size=shape), random.normal(size=shape[0])
    matrix = sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(size, size))
    zero = np.zeros(size)
    prior = Quadratic(matrix, matrix.diagonal(), zero, sparse.csr_array((size, 0)))
    penalty = SimpleNamespace(quadratic=True, value=lambda z: z @ matrix @ z, bound=lambda z: prior)
    squares = Squares(np.eye(len(y)), design, y, 0.0)
    system = LeastSquares(squares, penalty, weight, zero, zero + 1, -np.inf, 1e-3)
    exact = np.linalg.solve(design.T @ design + weight * matrix, design.T @ y)
    np.testing.assert_allclose(system.minimize(system.minimize(zero)), exact, atol=1e-4)


def test_whitening_inverts_the_covariance():
    random = np.random.default_rng(0)
    weights, patterns = random.uniform(0.5, 2, 9), random.normal(size=(9, 3))
    white = Whitening.of(weights, patterns)(np.eye(9))
    covariance = np.diag(weights**-2.0) + patterns @ patterns.T
    np.testing.assert_allclose(white @ covariance @ white.T, np.eye(9), atol=1e-12)


def test_a_streamed_and_truncated_jacobian_reaches_the_same_minimum(monkeypatch):
    case = small(200)
    options = {"model": case.model, "unknowns": ("mua", "mus"), "phase_noise": 0.5}
    options |= {"regularizer": "smoothness", "beta": 20, "tolerance": 1e-6}
    dense = case.reconstruct(**options)
    monkeypatch.setattr(low_rank, "ENTRIES", 6000)
    monkeypatch.setattr(low_rank, "FIRST_RANK", 60)  # of 128 rows
    streamed = case.reconstruct(**options)
    assert streamed.converged and streamed.state["rank"] == 60
    assert streamed.history["objective"][-1] == pytest.approx(dense.history["objective"][-1], 1e-4)
    np.testing.assert_allclose(streamed.medium.mua, dense.medium.mua, rtol=0.01)


def test_what_the_factors_leave_out_keeps_its_power_and_the_residual_adds_none():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(300, 400)) * np.geomspace(1, 0.01, 400)
    blocks = BlockMatrix(matrix.shape, lambda: iter([(np.arange(300), slice(None), matrix)]))
    residual = random.normal(size=300)
    factors = blocks.factors(60, np.ones(300), residual)
    np.testing.assert_allclose(residual @ factors.patterns @ factors.images, residual @ matrix)
    columns, left_out = factors.covariance(factors.images)
    assert columns.shape == (300, 400) and np.linalg.matrix_rank(columns) == 60
    assert left_out.sum() == pytest.approx(np.sum(matrix**2) - np.sum(columns**2), rel=0.1)


def test_the_likeliest_weight_is_the_one_that_drew_the_image_and_the_corner_is_a_corner():
    random = np.random.default_rng(0)
    design = random.normal(size=(400, 200)) * np.geomspace(100, 0.01, 200)
    y = design @ random.normal(0, 0.5, 200) + random.normal(size=400)
    spectrum = spectrum_of(design, Quadratic.of_diagonal(np.ones(200)))
    curves = Curves.of(spectrum, y[:, None], (0, np.inf))
    assert curves.likeliest() == pytest.approx(1 / 0.5**2, rel=0.3)

    weights = np.geomspace(0.01, 1000, 200)
    images = np.array([spectrum.solve(y, weight) for weight in weights])
    norms = np.linalg.norm(images @ design.T - y, axis=1), np.linalg.norm(images, axis=1)
    dx, dy = np.gradient(np.log(norms), axis=1)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    assert curves.corner() == pytest.approx(weights[curvature.argmax()], rel=0.1)


def test_the_noise_that_the_factors_leave_out_does_not_lower_the_weight():
    random, rows, size = np.random.default_rng(0), 3000, 300
    mixing = np.linalg.qr(random.normal(size=(size, size)))[0]
    matrix = random.normal(size=(rows, size)) * np.geomspace(1, 1e-6, size) @ mixing
    y = matrix @ random.normal(size=size) + random.normal(size=rows)
    blocks = BlockMatrix(matrix.shape, lambda: iter([(np.arange(rows), slice(None), matrix)]))
    jacobian = blocks.factors(130, np.ones(rows), y)
    prior = Quadratic.of_diagonal(np.ones(size))
    whiten = Whitening.of(np.ones(rows), np.zeros((rows, 0)))
    squares = Squares.of(jacobian, whiten, y)
    spectrum = Spectrum.of(Visible.of(jacobian, prior).leading(), whiten)
    assert Curves.of_diagonal(squares, prior).likeliest() < 1e-3
    for curves in (
        Curves.of_diagonal(squares.leading(jacobian.rank), prior),
        Curves.of(spectrum, y[:, None], (0, np.inf)),
    ):
        assert curves.likeliest() == pytest.approx(1, rel=0.4)

"""The choice of variances, against closed forms and on data that were drawn with known ones."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from inverse.data.errors import UNANNOUNCED
from inverse.evidence.posterior import Posterior, Stacked
from inverse.evidence.terms import Belief, Term
from inverse.evidence.variances import likeliest

ROWS = 240


def scatter(belief=None, rows=ROWS):
    return Term.scattered("noise", np.ones(rows), belief or Belief())


def blurring(random, rows=ROWS, count=60):
    """An image's term: its patterns fall in power by six decades, as a Jacobian's do."""
    patterns = np.linalg.qr(random.normal(size=(rows, count)))[0]
    return Term.shared("image", patterns * np.geomspace(1, 1e-3, count), Belief())


def gains(belief=UNANNOUNCED, count=20):
    return Term.shared("gains", np.eye(count)[np.arange(ROWS) % count], belief)


def covariance(terms, variances):
    each = (term.columns @ term.columns.T + np.diag(term.scatter) for term in terms)
    return sum(variance * matrix for variance, matrix in zip(variances, each, strict=True))


def draw(random, terms, variances):
    return np.linalg.cholesky(covariance(terms, variances)) @ random.normal(size=(ROWS, 1))


def test_the_surprise_and_its_slopes_are_those_of_the_gaussian():
    random = np.random.default_rng(0)
    terms, variances = [scatter(), gains(), blurring(random)], np.array([0.5, 2.0, 3e3])
    y = draw(random, terms, variances)

    def exact(variances):
        density = multivariate_normal(cov=covariance(terms, variances)).logpdf(y[:, 0])
        return -2 * density - ROWS * np.log(2 * np.pi)

    posterior = Posterior(Stacked.of(terms), variances, y, np.ones(ROWS))
    assert posterior.surprise == pytest.approx(exact(variances), rel=1e-8)
    steps = np.exp(1e-4 * np.eye(3))
    slopes = [(exact(variances * step) - exact(variances / step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(posterior.used - posterior.taken, slopes, atol=1e-4)
    np.testing.assert_allclose(posterior.parts().sum(axis=1), y[:, 0], atol=1e-9)


def test_noise_alone_has_the_mean_square():
    y = np.random.default_rng(0).normal(0, 7, (ROWS, 1))
    assert likeliest([scatter()], y).variances[0] == pytest.approx(np.mean(y**2), rel=0.01)


def test_groups_have_the_closed_form_of_the_analysis_of_variance():
    """Searle, Casella and McCulloch (1992), section 3.7, with a known mean of zero."""
    terms = [scatter(), gains(Belief())]
    y = draw(np.random.default_rng(0), terms, [1, 4])
    table = y.reshape(-1, 20)
    within = table.var(axis=0, ddof=1).mean()
    between = np.mean(table.mean(axis=0) ** 2) - within / len(table)
    np.testing.assert_allclose(likeliest(terms, y).variances, [within, between], rtol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_ends_where_a_general_optimiser_does(seed):
    random = np.random.default_rng(seed)
    terms, true = [scatter(), gains(Belief()), blurring(random)], np.array([1, 3, 1e5])
    y = draw(random, terms, true)

    def surprise(logs):
        matrix = covariance(terms, np.exp(logs))
        return y[:, 0] @ np.linalg.solve(matrix, y[:, 0]) + np.linalg.slogdet(matrix)[1]

    best = minimize(surprise, np.log(true), method="BFGS", tol=1e-3)
    assert surprise(np.log(likeliest(terms, y).variances)) < best.fun + 0.2


@pytest.mark.parametrize("signal", [1e3, 1e6, 1e10])
def test_the_variances_that_drew_the_data_come_back_however_strong_the_signal(signal):
    found = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        terms, true = [scatter(), gains(), blurring(random)], np.array([1, 4, signal])
        found.append(likeliest(terms, draw(random, terms, true)).variances / true)
    assert np.abs(np.log(found)[:, 0]).max() < np.log(1.5)
    np.testing.assert_allclose(np.median(found, axis=0), 1, rtol=0.3)


def test_an_error_that_is_not_there_gets_no_variance():
    fed = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        terms = [scatter(), gains(), blurring(random)]
        fed.append(likeliest(terms, draw(random, terms, [1, 0, 1e4])).variances[1] > 0)
    assert np.mean(fed) <= 0.1


def test_a_belief_holds_few_readings_and_yields_to_many():
    def found(rows, belief):
        return likeliest([scatter(belief, rows)], np.full((rows, 1), 3.0)).variances[0]

    assert 2 < found(1, Belief(doubt=2.0)) < 5
    assert found(1000, Belief(doubt=2.0)) == pytest.approx(9, rel=0.02)
    assert found(1000, Belief(most=4.0)) == 4 and found(1000, Belief(least=20.0)) == 20


@pytest.mark.parametrize("seed", range(3))
def test_a_few_wild_rows_do_not_raise_a_robust_estimate(seed):
    y = np.random.default_rng(seed).normal(size=(ROWS, 1))
    y[:8] = 60
    assert likeliest([scatter()], y).variances[0] > 100
    assert likeliest([scatter()], y, robust=True).variances[0] == pytest.approx(1, rel=0.35)


@pytest.mark.parametrize("earlier", [[1, 4, 1e4], [1, 0, 1e4], [100, 900, 1], [0.01, 0, 0]])
def test_a_search_from_earlier_variances_ends_where_a_fresh_one_does(earlier, monkeypatch):
    random = np.random.default_rng(0)
    terms = [scatter(), gains(), blurring(random)]
    y = draw(random, terms, [1, 4, 1e4])
    fresh = likeliest(terms, y)
    monkeypatch.setattr("inverse.evidence.variances._COSTLY", 0)
    found = likeliest(terms, y, earlier=np.array(earlier, float))
    np.testing.assert_allclose(found.variances, fresh.variances, rtol=0.2)

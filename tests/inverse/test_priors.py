"""Levels by label, edges that chromophores share, and the error bars of images."""

import jax
import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, measure, paint, small

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
EXTINCTION = {"HbO": [0.0636, 0.2243], "Hb": [0.4726, 0.1596]}


def penalty(initial=TISSUE, **options):
    """As a function of x: the difference that β makes."""
    case = small()
    data = case.data if initial is TISSUE else np.array([case.data] * 2)
    weak, strong = (ot.objective(case.model, data, initial, beta=b, **options) for b in (1, 3))
    return lambda x: strong(x) - weak(x)


@pytest.mark.parametrize("kind", [ot.Smoothness, ot.TotalVariation])
def test_a_label_changes_as_cheaply_as_the_whole_body(kind):
    spot = small().mesh.circle((7, 3), 5)
    cost = penalty(regularizer=kind(labels=spot))
    whole = float(cost(0.5 + 0 * spot))
    assert cost(0.5 * spot) + cost(0.5 * ~spot) == pytest.approx(whole, rel=1e-6)
    assert whole == pytest.approx(float(penalty(regularizer=kind())(0.5 + 0 * spot)), rel=1e-6)
    assert cost(0.5 * spot) < 0.05 * penalty(regularizer=kind())(0.5 * spot)


def test_only_a_label_within_the_region_has_a_level():
    case = small()
    spot = case.mesh.circle(case.centre, 5)
    cost = penalty(regularizer=ot.Smoothness(labels=spot), roi=case.roi)
    plain = penalty(regularizer=ot.Smoothness(), roi=case.roi)
    everywhere = np.ones(case.roi.sum())
    assert cost(1.0 * spot[case.roi]) < 0.03 * plain(1.0 * spot[case.roi])
    assert 0.8 * plain(everywhere) < cost(everywhere) < plain(everywhere)


def test_edges_of_chromophores_add_in_squares_and_the_gradient_is_exact():
    mesh = small().mesh
    spectra = ot.Chromophores([690, 830], EXTINCTION, {"HbO": 0.03, "Hb": 0.01})
    labels = mesh.centers[:, 0] > 0
    options = {"parameters": spectra, "regularizer": ot.TotalVariation(labels=labels)}
    cost = penalty(spectra.media(), **options)
    spot = 1.0 * mesh.circle((7, 3), 5)
    assert cost(np.r_[3 * spot, 4 * spot]) == pytest.approx(float(cost(np.r_[5 * spot, 0 * spot])))
    x, direction = np.random.default_rng(0).normal(0.3, 0.2, (2, 2 * len(spot)))
    slope = (cost(x + 1e-4 * direction) - cost(x - 1e-4 * direction)) / 2e-4
    assert jax.grad(cost)(x) @ direction == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [3.2, 6])
def test_error_bars_of_an_image_cover_its_blur(cell):
    case = small()
    mesh = ot.Mesh.disc(20, cell)
    model = case.model.replace(mesh=mesh)
    random = np.random.default_rng(0)
    scores = []
    for seed in range(16):
        target = [(random.uniform(-9, 9, 2), random.uniform(3, 6), random.uniform(1.5, 3))]
        data = measure(np.asarray(case.fine(paint(case.fine.mesh, mua=target))), 2 * seed)
        blank = measure(case.blank, 2 * seed + 1)
        result = case.reconstruct(data, model, reference=blank, uncertainty=True)
        inside = mesh.circle(target[0][0], max(target[0][1], 0.75 * cell))
        true = np.average(paint(mesh, mua=target).mua, weights=inside * mesh.volumes)
        value, std = result.quantity("mua", inside)
        scores.append((value - true) / std)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


def test_an_empty_image_does_not_claim_to_rule_out_a_faint_change():
    case = small()
    inside = case.mesh.circle((0, 0), 4)
    faint = np.asarray(case.model(TISSUE.paint(inside, mua=0.0102)))
    blank = np.asarray(case.model(TISSUE))
    result = case.reconstruct(faint, case.model, reference=blank, uncertainty=True)
    assert "No change stands out" in result.message
    value, std = result.quantity("mua", inside)
    assert 0.0102 - value < std < 0.005

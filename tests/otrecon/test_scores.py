from dataclasses import astuple

import numpy as np
import pytest

import otrecon as ot
from tests.otrecon.samples import result_of

MESH = ot.Mesh.rectangle((20, 10), 1)
TISSUE = ot.Medium(0.01, 1.0)


def square(x, mua, medium=TISSUE, mesh=MESH):
    return medium.paint(mesh.box((x, 2), (x + 4, 6)), mua=mua)


@pytest.mark.parametrize("cell", [1, 0.25])
def test_a_shifted_and_faded_square_scores_as_worked_out_on_paper(cell):
    fine = ot.Mesh.rectangle((20, 10), cell)
    result = result_of(MESH, square(3, 0.02))
    scores = ot.score(result, square(2, 0.03, mesh=fine), truth_mesh=fine)
    # In units of 0.01: 4 mm² are missed by 2, 12 mm² by 1, and 4 mm² are wrongly 1 too high.
    error = np.sqrt((4 * 4 + 12 + 4) / (16 * 9 + 184))
    spread = np.sqrt((16 * 3 / 16 + 184 * (4 / 184) * (180 / 184)) / 200)
    assert astuple(scores) == pytest.approx((error, 1, 0.375, (0.75 - 4 / 184) / spread, 0.75))


def test_each_target_is_judged_alone_whatever_its_sign_or_strength():
    truth = square(12, 0.008, square(2, 0.05))
    image = square(14, 0.008, square(2, 0.05))
    scores = ot.score(result_of(MESH, image), truth)
    assert (scores.position_error, scores.dice) == pytest.approx((2, 0.75))


def test_a_missed_target_has_no_position():
    scores = ot.score(result_of(MESH, TISSUE), square(2, 0.03))
    assert np.isnan(scores.position_error) and scores.contrast == scores.dice == 0


def test_without_a_target_only_the_error_is_defined():
    scores = ot.score(result_of(MESH, ot.Medium(0.01, 1.1)), TISSUE, quantity="mus")
    assert scores.relative_error == pytest.approx(0.1) and np.isnan(astuple(scores)[1:]).all()


def test_a_truth_on_another_mesh_or_body_is_refused():
    result, other = result_of(MESH, TISSUE), ot.Mesh.rectangle(30, 1)
    with pytest.raises(ot.InputError, match="truth_mesh"):
        ot.score(result, square(2, 0.03, mesh=other))
    with pytest.raises(ot.InputError, match="same body"):
        ot.score(result, TISSUE, truth_mesh=other)

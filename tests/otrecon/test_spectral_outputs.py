"""A spectral result and a point spread, in pictures, in files and on the command line."""

import numpy as np
import pytest

import otrecon as ot
from otrecon.cli import main
from tests.inverse.cases import TISSUE, small
from tests.inverse.test_quantities import fit, lesion

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")


@pytest.fixture(scope="module")
def result():
    return fit(0)


def images(figure):
    return [ax.collections[0].get_array() for ax in figure.axes if ax.get_xlabel() == "x (mm)"]


def test_any_quantity_is_drawn_beside_its_truth(result):
    spot, truth, _ = lesion()
    figure = ot.plot(result, quantity=["HbT", "StO2"], truth=truth)
    true_total, total, true_share, share = images(figure)
    np.testing.assert_allclose(true_total, np.where(spot, 0.075, 0.04))
    np.testing.assert_allclose(true_share, np.where(spot, 0.6, 0.75))
    np.testing.assert_allclose(total, sum(result.parameters.values()))
    np.testing.assert_allclose(share * total, result.parameters["HbO2"])
    (change,) = images(ot.plot(result, quantity="HbO2", change=True))
    np.testing.assert_allclose(change, 100 * (result.parameters["HbO2"] / 0.03 - 1))
    with pytest.raises(ot.InputError, match="quantity"):
        ot.plot(result, quantity="HbT", truth=TISSUE)


def test_the_command_exports_by_name(result, tmp_path, capsys):
    meshio = pytest.importorskip("meshio")
    saved, grid = str(tmp_path / "a.npz"), tmp_path / "a.vtu"
    ot.save(saved, result)
    assert main(["export", saved, str(grid), "--quantity", "StO2"]) == 0
    fields = meshio.read(grid).cell_data
    assert list(fields) == ["StO2", "StO2_std", "sensitivity"]
    np.testing.assert_allclose([fields["StO2"][0], fields["StO2_std"][0]], result.quantity("StO2"))
    ot.write_vtu(grid, result)
    assert {"mua", "HbO2", "deoxy-Hb_std", "HbT"} <= set(meshio.read(grid).cell_data)
    assert main(["export", saved, str(tmp_path / "a.svg"), "--quantity", "HbT"]) == 0
    assert "total haemoglobin" in (tmp_path / "a.svg").read_text("utf-8")
    assert main(["export", saved, str(tmp_path / "b.png"), "--quantity", "water"]) == 1
    assert "HbT" in capsys.readouterr().err and not (tmp_path / "b.png").exists()


def test_a_point_spread_is_saved_and_drawn(tmp_path):
    ot.save(tmp_path / "a.npz", ot.point_spread(small().model, TISSUE, [(0, 0), (12, 3)]))
    spread = ot.load(tmp_path / "a.npz")
    figure = ot.plot(spread)
    np.testing.assert_allclose(images(figure), spread.images / spread.images.max(axis=1)[:, None])
    assert f"{spread.width[1]:.0f} mm wide" in figure.axes[1].get_title()


def test_a_plain_picture_shows_what_was_fitted(result):
    np.testing.assert_allclose(images(ot.plot(result)), list(result.parameters.values()))
    # These arguments are made for absorption.
    for options in ({"limits": (0, 0.02)}, {"truth": result.initial}):
        np.testing.assert_allclose(images(ot.plot(result, **options))[-1], result.medium.mua)

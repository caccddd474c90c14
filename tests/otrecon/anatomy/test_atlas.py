"""The atlas, and published tissues."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import otrecon as ot
from otrecon.anatomy.atlas import enclosed
from otrecon.anatomy.tissues import TISSUES, TYPICAL_NM, typical_medium


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OTRECON_CACHE", str(tmp_path))
    ot.atlas.cache_clear()
    yield tmp_path
    ot.atlas.cache_clear()


@pytest.mark.parametrize("name", TISSUES)
def test_a_heads_tissues_agree_with_nirfasters_at_its_wavelength(name):
    ours, theirs = ot.tissue(name, TYPICAL_NM), typical_medium(name)
    np.testing.assert_allclose([ours.mua, ours.musp], [theirs.mua, theirs.musp], rtol=0.01)


def test_muscle_absorbs_as_a_forearm_does():
    """Matcher, Cope and Delpy (1997) measured 0.023 ± 0.004 per mm at 800 nm."""
    assert ot.tissue("muscle", 800).mua == pytest.approx(0.023, abs=0.004)


@pytest.mark.parametrize("name", ["Gray matter", "CSF", "skin", "fat", "muscle", "breast"])
def test_tissues_hold_over_their_range_alone(name):
    red, infrared = (ot.tissue(name, nm, n=1.37) for nm in (650, 950))
    assert 0.003 < red.mua < 0.06 > infrared.mua > 0.015
    assert 3.5 > red.musp >= infrared.musp >= 0.3 and red.n == 1.37
    for nm in (640, 960, 0.8):
        with pytest.raises(ot.InputError, match="650 to 950"):
            ot.tissue(name, nm)


def test_an_unknown_tissue_is_refused():
    with pytest.raises(ot.InputError, match="muscle"):
        ot.tissue("mucsle", 800)


def test_triangles_enclose_the_voxels_of_their_hull():
    hull = ConvexHull(np.random.default_rng(0).uniform(-2, 22, (30, 3)))
    voxels = np.moveaxis(np.indices((20, 18, 16)), 0, -1)
    inside = (voxels @ hull.equations[:, :3].T + hull.equations[:, 3] < 0).all(axis=-1)
    assert (enclosed(hull.points[hull.simplices], inside.shape) != inside).sum() <= 2


def test_without_its_extra_the_atlas_gives_the_install_line(empty_cache, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[atlas\]"'):
        ot.atlas()


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("nilearn"), reason='needs the extra "atlas"')
def test_the_atlas_is_a_head_and_is_kept(empty_cache, monkeypatch):
    (empty_cache / "atlas-1.npz").write_text("cut short")
    head = ot.atlas()
    assert head.space == "mni" and len(head.landmarks) > 300
    assert np.abs(head.depth(np.array(list(head.landmarks.values())))).max() < 1
    assert 1.5e6 < np.isin(head.labels, [4, 5]).sum() < 2e6
    # From C3 inwards, the tissues come in their order, and the brain at an adult's depth.
    way = head.landmarks["C3"] - (0, -15, 10)
    points = head.landmarks["C3"] - np.arange(1, 25)[:, None] * way / np.linalg.norm(way)
    met = head.labels[tuple(np.rint(points - head.affine[:3, 3]).astype(int).T)]
    assert list(dict.fromkeys(met))[:4] == [1, 2, 3, 4] and 12 < (met < 4).sum() < 21

    ot.atlas.cache_clear()
    monkeypatch.setitem(sys.modules, "mne", None)
    np.testing.assert_array_equal(ot.atlas().labels, head.labels)

import numpy as np
import pytest

import otrecon as ot


def test_a_spheres_totals_give_the_slab_back():
    model = ot.Model(ot.Mesh.slab([0, 1]), ot.Probe([0], [0, 1], light="collimated"), 32)
    data, start = ot.sphere_readings(0.1530, 0.0466, n=1.4), ot.Medium(0.1, 1.0, n=1.4)
    fit = ot.calibrate(model, data, start, fit_gains=False, progress=False)
    assert (fit.medium.mua, fit.medium.mus) == pytest.approx((1, 3), rel=0.01)


def test_diffuse_light_loses_walshs_share():
    """Walsh's formula gives 0.0768 for uniform light that meets n = 1.4 from outside."""
    found = ot.sphere_readings([0.5384, 1], [0.4616, 0], 1.4, "diffuse")
    assert found == pytest.approx(np.array([[[0.5, 0.5]], [[1, 0]]]), abs=1e-4)


@pytest.mark.parametrize("totals", [(15.3, 4.66), (0.01, 0.5), (0.2, -0.1)])
def test_totals_that_no_slab_has_are_refused(totals):
    with pytest.raises(ot.InputError, match="specular"):
        ot.sphere_readings(*totals, n=1.4)

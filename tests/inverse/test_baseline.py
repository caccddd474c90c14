"""The diffusion baseline must be right, or beating it means nothing."""

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE

pytest.importorskip("skfem")
from tests.benchmarks.diffusion import DiffusionModel, effective_reflectance


def test_it_agrees_with_transport_where_diffusion_holds():
    mesh = ot.Mesh.disc(20, 2)
    probe, medium = ot.Probe.ring(mesh, 4, width=8), ot.Medium(0.005, 2.0)
    transport = ot.Model(mesh, probe, frequency_mhz=100)(medium)
    np.testing.assert_allclose(DiffusionModel(mesh, probe, 100)(medium), transport, rtol=0.06)
    assert effective_reflectance(1.4) == pytest.approx(0.493, abs=0.002)  # the textbook value


@pytest.mark.parametrize("name", ["mua", "mus"])
def test_its_jacobian_matches_differences(name):
    mesh = ot.Mesh.disc(20, 5)
    model = DiffusionModel(mesh, ot.Probe.ring(mesh, 4), 100)
    base = getattr(TISSUE, name)
    step = 1e-4 * base * np.random.default_rng(0).random(len(mesh.cells))
    up, down = (model(TISSUE.replace(**{name: base + sign * step})) for sign in (1, -1))
    slope = getattr(model.linearize(TISSUE).jacobian(), name) @ step
    np.testing.assert_allclose(slope, (up - down) / 2, rtol=1e-6)

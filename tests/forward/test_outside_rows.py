"""A restricted model's rough derivative outside its region, against the full model's exact one."""

import numpy as np
import pytest

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.stages.system import FaceValues, System
from forward.support.errors import InputError
from tests.forward.problems import gap

MESH = Mesh.disc(12, 1)
TISSUE = Medium(0.01, 1, n=1.4)
ROI = MESH.circle((3, 0), 3)
DEEP = MESH.circle((0, 0), 8)
LIGHT = {
    "steady": {},
    "modulated": {"frequency_mhz": 400},
    "gates": {"gates_ns": np.linspace(0, 2, 6)},
    "moments": {"moments": True},
}


@pytest.mark.parametrize(
    ("light", "source"),
    [(name, "diffuse") for name in LIGHT] + [("steady", "collimated")],
)
def test_they_are_near_the_jacobian(light, source):
    model = Model(MESH, Probe.ring(MESH, 3, 3, source), 8, **LIGHT[light])
    exact = model.linearize(TISSUE)
    restricted = model.restrict(TISSUE, ROI)
    pairs = np.random.default_rng(0).random(exact.readings.shape) < 0.7
    rough = restricted.outside_rows(pairs, DEEP)
    expected = exact.rows("mua", pairs, DEEP)
    assert rough.shape == expected.shape
    # The product of fluences leaves out that of the currents, a few percent in tissue.
    assert max(map(gap, rough, expected)) < 0.1


def test_they_reuse_the_exterior_and_are_kept(monkeypatch):
    restricted = Model(MESH, Probe.ring(MESH, 3, 3), 8).restrict(TISSUE, ROI)
    factorised = []
    factorize = System._factorize

    def counted(system, saved=None):
        factorised.append(len(system.numbering.cells))
        return factorize(system, saved)

    monkeypatch.setattr(System, "_factorize", counted)
    pairs = np.ones((3, 3), bool)
    first = restricted.silenced().outside_rows(pairs, ~ROI)
    assert factorised == [ROI.sum()]
    monkeypatch.delattr(FaceValues, "values")
    assert np.array_equal(restricted.silenced().outside_rows(pairs, ~ROI), first)


def test_mistakes_are_named():
    model = Model(MESH, Probe.ring(MESH, 3, 3), 8)
    with pytest.raises(InputError, match="no region"):
        model.outside_rows(np.ones((3, 3), bool), DEEP)
    with pytest.raises(InputError, match=r"cells is int64"):
        model.outside_rows(np.ones((3, 3), bool), np.flatnonzero(DEEP))

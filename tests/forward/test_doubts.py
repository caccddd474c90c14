"""Doubts are values: what a model warns of, a silenced one keeps for whoever asks."""

import pickle
import warnings

import jax
import numpy as np
import pytest

from forward.emission import Fluorescence
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.stages.system import System
from forward.support.errors import InputError, ResolutionWarning, UnitWarning

pytestmark = pytest.mark.filterwarnings("error")

TISSUE = Medium(0.01, 1)
SQUARE = Mesh.rectangle((8, 6), 1)
PLAIN = Model(SQUARE, Probe.ring(SQUARE, 3), 8)
ROI = SQUARE.circle((4, 3), 2)
BLOCK = Mesh.block((24, 8, 6), 2)
SOLID = Model(BLOCK, Probe([(3, 4, 0)], [(5, 4, 0), (19, 4, 0)]), 24, split=False)
SKEWED = Mesh.rectangle(6, 1, distortion="random", degree=0.95)
SLAB = Model(Mesh.slab([0, 10]), Probe([0], [0, 10], light="collimated"), 8)
# For each kind of doubt, a model and a medium that raise it.
CASES = {
    "thick cells": (PLAIN, Medium(0.5, 2)),
    "per metre": (PLAIN, Medium(10, 1000)),
    "near pairs": (SOLID, TISSUE),
    "single scattering": (SOLID, Medium(0.001, 0.5)),
    "own light": (SOLID.replace(probe=Probe([(9, 4, 0)], [(9, 4, 0)], width=1)), TISSUE),
    "clear by an optode": (SOLID, TISSUE.paint(BLOCK.centers[:, 2] < 2, mus=0)),
    "low degree": (PLAIN.replace(angular=0), TISSUE.paint(ROI, mus=0.01)),
    "adapted elsewhere": (
        SOLID.replace(directions=80).adapted(Medium(0.001, 5)),
        Medium(0.001, 0.01),
    ),
    "negative readings": (PLAIN.replace(probe=Probe.ring(SQUARE, 8, 0.5)), Medium(0.01, 0)),
    "amplifying cells": (Model(SKEWED, Probe.ring(SKEWED, 2), basis="xy"), Medium(0.001, 0.01)),
    "unresolved gates": (SLAB.replace(gates_ns=np.linspace(0, 0.2, 41)), Medium(0.01, 0.01)),
    "faint gates": (SLAB.replace(gates_ns=np.linspace(0, 3, 31)), Medium(0.1, 1)),
    "unresolved moments": (SLAB.replace(moments=True), Medium(0, 3000)),
}
COARSE = ["thick cells", "near pairs"]


def heard(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    return sorted((str(each.message), each.category.__name__) for each in caught)


def kinds(model, medium, pairs=None):
    return [doubt.kind for doubt in model.silenced().linearize(medium).doubts(pairs)]


@pytest.mark.parametrize("kind", CASES)
def test_doubts_are_what_the_model_warns_of(kind):
    model, medium = CASES[kind]
    doubts = model.silenced().linearize(medium).doubts()
    assert kind in [doubt.kind for doubt in doubts]
    expected = sorted((doubt.text, doubt.category.__name__) for doubt in doubts)
    assert heard(model, medium) == heard(model.linearize, medium) == expected
    cancelled = ["thick cells"] + ["near pairs"] * (model.mesh.dim == 2)
    assert all(doubt.cancels == (doubt.kind in cancelled) for doubt in doubts)


@pytest.mark.parametrize("kind", CASES)
def test_a_silenced_model_and_those_made_from_it_say_nothing(kind):
    model, medium = CASES[kind]
    quiet = pickle.loads(pickle.dumps(model.silenced()))
    roi = np.arange(len(model.mesh.volumes)) == 0
    for each in (quiet, quiet.adapted(medium), quiet.replace(), quiet.restrict(medium, roi)):
        assert not heard(jax.jit(each), medium)
        assert not heard(lambda each=each: each.solve(medium).readings)
        assert not heard(lambda each=each: each.factorize(medium).update(medium).solve().balance)
    assert heard(model, medium)


def test_slips_of_units_are_silenced_too():
    with pytest.warns(UnitWarning, match="Hz"):
        model = PLAIN.replace(frequency_mhz=1e8)
    assert model.silenced().replace().frequency_mhz == 1e8
    with pytest.raises(TypeError, match="direction"):
        model.silenced().replace(direction=8)


def test_a_silenced_model_shares_the_offline_stage(monkeypatch):
    restricted = PLAIN.restrict(TISSUE, ROI)
    monkeypatch.delattr(System, "_factorize")
    quiet = restricted.silenced().adapted(TISSUE)
    assert quiet.solver is restricted.solver
    assert quiet.roi is restricted.roi and quiet.background is TISSUE


def test_a_restricted_model_warns_once_of_its_cells_and_keeps_the_doubt():
    model, dark = CASES["thick cells"]
    with pytest.warns(ResolutionWarning, match="Cells of 1 mm"):
        restricted = model.restrict(dark, ROI)
    assert [doubt.kind for doubt in restricted.linearize(dark).doubts()] == COARSE


def test_doubts_are_about_the_chosen_pairs():
    assert kinds(SOLID, TISSUE, np.array([[True, False]])) == ["near pairs"]
    assert kinds(SOLID, TISSUE, np.array([[False, True]])) == []
    assert kinds(SOLID, TISSUE, np.array([[False, False]])) == []

    model, void = CASES["negative readings"]
    negative = np.asarray(model.silenced()(void)) < 0
    assert "negative readings" in kinds(model, void, negative)
    assert "negative readings" not in kinds(model, void, ~negative)

    # Cells miss more of the light, the farther it goes.
    strip = Model(Mesh.rectangle((30, 4), 1), Probe([(1, 0)], [(8, 0), (29, 0)]), 8)
    assert "thick cells" in kinds(strip, Medium(0.12, 1), np.array([[False, True]]))
    assert "thick cells" not in kinds(strip, Medium(0.12, 1), np.array([[True, False]]))

    # Light that crosses a thick slab takes far longer than what it reflects.
    thick = Model(Mesh.slab([0, 10]), Probe([0], [0, 10]), 8, moments=True)
    assert kinds(thick, Medium(1e-4, 300), np.array([[False, True]])) == ["unresolved moments"]
    assert kinds(thick, Medium(1e-4, 300), np.array([[False, False]])) == []
    with pytest.raises(InputError, match=r"mask of shape \(1, 2\)"):
        kinds(SOLID, TISSUE, np.ones(2, bool))


def test_thick_cells_do_not_hide_near_pairs():
    assert {"thick cells", "near pairs"} <= set(kinds(SOLID, Medium(0.1, 1)))


def test_doubts_need_no_factors(monkeypatch):
    model, dark = CASES["thick cells"]
    linear = model.silenced().linearize(dark)
    linear.lean(derivatives=False)
    monkeypatch.delattr(System, "_factorize")
    assert [doubt.kind for doubt in linear.doubts()] == COARSE


def test_an_emitter_can_be_called_quietly():
    model, dark = CASES["faint gates"]
    glow = Fluorescence(model, dark, dark)
    (doubt,) = glow.doubts(1.0)
    with pytest.warns(ResolutionWarning) as caught:
        aloud = glow(1.0)
    assert [str(each.message) for each in caught] == [doubt.text]
    assert np.array_equal(glow.quietly(1.0), aloud)
    assert glow.doubts(1.0, np.zeros((1, 2), bool)) == []
    assert np.array_equal(Fluorescence(model.silenced(), dark, dark)(1.0), aloud)


def test_a_region_that_turns_dark_has_its_cells_judged_again():
    model = Model(BLOCK, Probe([(3, 4, 0)], [(19, 4, 0)]), 24)
    roi = BLOCK.centers[:, 0] < 12
    restricted = model.restrict(TISSUE, roi)
    restricted(TISSUE.paint(roi, mua=0.02))
    with pytest.warns(ResolutionWarning, match="too thick|too coarse"):
        restricted(TISSUE.paint(roi, mua=0.3))

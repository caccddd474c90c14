import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import otrecon as ot
from forward.engines.nested import NestedFactors
from otrecon.io.archive import read_archive, write_archive
from tests.forward.problems import gap, scattered_region, setup

pytestmark = pytest.mark.filterwarnings("error:The saved factors")


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("engine", ["nested", "layered", "grown"])
@pytest.mark.parametrize("physics", ["plain", "everything"])
def test_offline_stages_come_back_without_being_computed(
    dim, engine, physics, tmp_path, monkeypatch
):
    mesh, probe, background, frequency = setup(dim, physics)
    roi = scattered_region(mesh, np.random.default_rng(0))
    if engine == "grown":
        model = ot.Model(mesh, probe, ot.Directions.paper(12, dim), frequency, ot.Layered(roi))
    else:
        model = ot.Model(mesh, probe, 12, frequency, engine)
    medium, restricted = background.paint(roi, mua=0.1), model.restrict(background, roi)
    expected = model.solve(medium)
    for name, obj in enumerate([model.factorize(medium), restricted.factorize(medium), restricted]):
        ot.save(tmp_path / f"{name}.npz", obj)

    with monkeypatch.context() as patch:
        patch.delattr(NestedFactors, "_merge_all")
        patch.delattr("forward.engines.layered._eliminate")
        whole, part, restricted = (ot.load(tmp_path / f"{name}.npz") for name in range(3))
    for found in (whole.solve(), part.solve(), restricted.solve(medium)):
        assert gap(found.readings, expected.readings) < 1e-9
        assert gap(found.fluence, expected.fluence) < 1e-9


def test_another_process_reuses_a_restricted_model(tmp_path):
    mesh, probe, background, _ = setup(2, "plain")
    roi, model = mesh.circle((3, 2.5), 1.5), ot.Model(mesh, probe, 12)
    ot.save(tmp_path / "model.npz", model.restrict(background, roi))
    script = (
        "import sys, otrecon as ot; m = ot.load(sys.argv[1]);"
        "ot.save(sys.argv[2], m(m.background.paint(m.roi, mua=0.2)))"
    )
    files = [tmp_path / "model.npz", tmp_path / "readings.npz"]
    subprocess.run(
        [sys.executable, "-c", script, *files], check=True, cwd=Path(ot.__file__).parents[1]
    )
    assert gap(ot.load(files[1]), model(background.paint(roi, mua=0.2))) < 1e-9


@pytest.mark.parametrize("spoil", [lambda x: 1.01 * x, lambda x: x[:-1]])
@pytest.mark.parametrize("part", ["storage", "table", "root"])
def test_factors_from_another_solver_are_computed_again(part, spoil, tmp_path):
    mesh, probe, medium, _ = setup(2, "plain")
    model, path = ot.Model(mesh, probe, 12), tmp_path / "model.npz"
    ot.save(path, model.restrict(medium, mesh.circle((3, 2.5), 1.5)))
    kind, header, arrays = read_archive(path)
    (name,) = (key for key in arrays if key.endswith(part))
    write_archive(path, kind, header, arrays | {name: spoil(arrays[name])})
    with pytest.warns(UserWarning, match="runs again"):
        restricted = ot.load(path)
    assert gap(restricted.solve(medium).fluence, model.solve(medium).fluence) < 1e-9


def test_format_1_opens():
    """Saved from a restricted model of a slab, 3 mm in three cells, with 4 directions."""
    with pytest.warns(UserWarning, match="format 1"):
        factorization = ot.load(Path(__file__).with_name("factorization-format-1.npz"))
    model = ot.Model(ot.Mesh.slab([0, 1, 2, 3]), ot.Probe([0], [0, 3]), 4)
    assert factorization.model.roi.tolist() == [False, True, False]
    assert gap(factorization.solve().readings, model(ot.Medium([0.01, 0.1, 0.01], 1))) < 1e-9


def test_what_was_left_to_its_default_still_is_after_loading(tmp_path):
    model = ot.Model(ot.Mesh.rectangle(4, 1), angular="auto")
    ot.save(tmp_path / "stage.npz", model.factorize(ot.Medium(0.01, 1)))
    solid = ot.load(tmp_path / "stage.npz").model.replace(mesh=ot.Mesh.block(4, 2))
    expected = ot.Model(solid.mesh)
    assert (solid.directions, solid.split) == (48, expected.split)

import codecs
import re
import tomllib

import numpy as np
import pytest

import otrecon as ot
from otrecon.study.case import Case
from otrecon.study.plan import plan_study
from otrecon.study.schema import SECTIONS
from tests.otrecon.samples import ROOT, SLAB_STUDY


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("# µa\n" + text).replace("\n", "\r").encode("cp1252"),
        lambda text: text.replace("noise.level", '"noise.level"').encode(),
        lambda text: text.replace("cell = 2", "cell = 2.0").encode(),
    ],
)
def test_a_file_means_the_same_however_it_is_saved(tmp_path, encode):
    (tmp_path / "study.toml").write_bytes(encode(SLAB_STUDY))
    assert plan_study(tmp_path / "study.toml") == plan_study(tomllib.loads(SLAB_STUDY))


def test_the_manual_names_every_key_and_its_example_is_valid():
    page = (ROOT / "docs/studies.md").read_text("utf-8")
    for section, keys in SECTIONS.items():
        assert all(f"`{section}.{key}`" in page or f"`{key}`" in page for key in keys)
    assert len(plan_study(tomllib.loads(re.search("```toml(.*?)```", page, re.DOTALL)[1]))[1]) == 6


def test_a_study_sweeps_the_solvers_own_cells():
    study = {"model": {"cell": 8}, "sweep": {"model.split": [False, "auto"]}}
    models = [Case(run.settings).model for run in plan_study(study)[1]]
    assert [model.split for model in models] == [False, "auto"]


def test_a_sweep_is_the_product_of_its_lists_and_reaches_any_setting():
    inclusion = ot.phantoms.Inclusion((0, 0), 5, mua=0.02)
    study = {
        "phantom": {"inclusions": [inclusion]},
        "model": {"cell": 8},
        "sweep": {
            "phantom.inclusions.0.radius": np.array([6, 8]),
            "reconstruction.roi": ["whole", {"center": (0, 0), "radius": 9}],
            "noise.seed": range(2),
        },
    }
    runs = plan_study(study)[1]
    assert [run.settings["phantom"]["inclusions"][0]["radius"] for run in runs] == [6] * 4 + [8] * 4
    assert runs[3].settings["reconstruction"]["roi"]["radius"] == 9
    assert len({run.key for run in runs}) == 8 and study["phantom"]["inclusions"] == [inclusion]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", "Did you mean 'model'"),
        ("model.Directions = 8", "Did you mean 'directions'"),
        ("model.level = 0.1", r"belongs under \[noise\]"),
        ("[model]\nname = 'x'", "above the first section"),
        ("sweep.noise.levle = [1]", "Did you mean 'level'"),
        ("phantom = {kind = 'haed'}", "Did you mean 'head'"),
        ("phantom = {kind = 'head', scalpe = 2}", "Did you mean 'scalp'"),
        ("phantom = {kind = 'head', seed = 2}", "Unknown key 'phantom.seed'"),
        ("[[phantom.inclusions]]\ncentre = [0, 0]", "Did you mean 'center'"),
        ("[[phantom.inclusions]]\ncenter = [0, 0]", "has no radius"),
        ("[phantom.inclusions]\nradius = 1", r"\[\[phantom.inclusions\]\]"),
        ("noise.level = [0.1, 0.2]", r"under \[sweep\]"),
        ("noise.level = '1%'", "expected a number"),
        ("noise.level = nan", "expected a number"),
        ("noise.phase_noise = 1", "steady"),
        ("data.reference = 'no'", "true or false"),
        ("data.refine = 0.5", "no finer"),
        ("model.cell = 1e-5", "cells"),
        ("\nmodel.cell = 2,5", "line 2.*2,5.*point in decimals"),
        ("model.cell = [", "Expected TOML"),
        ("sweep.noise.level = 0.1", "list of values"),
        ("sweep.noise.level = []", "list of values"),
        ("sweep.phantom.inclusions.0.radius = [1]", "has no entry '0'"),
        ("sweep.model.directions = [8, 7]", "With model.directions = 7"),
        ("reconstruction.roi = {center = [99, 0], radius = 2}", "empty"),
        ("reconstruction.regularizer = 'TV'", "Did you mean 'tv'"),
        ("# nothing", "no settings"),
        ("name = 'Tiefe über'", "Save as UTF-8"),
        ("phantom.radius = '40 mm'", "without quotes or a unit"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text, "cp1252")
    with pytest.raises(ot.InputError, match=f"mine.toml: .*{message}"):
        ot.run_study(tmp_path / "mine.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()

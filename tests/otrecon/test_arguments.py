"""Whatever copies, stores or hashes a model follows every one of its arguments."""

import inspect
from argparse import Namespace

import numpy as np
import pytest

import otrecon as ot
from otrecon.cli import measured
from otrecon.cli.instrument import Experiment
from otrecon.io.archive import read_archive, write_archive
from otrecon.io.codec import decode, encode
from otrecon.study import case

MESH = ot.Mesh.rectangle((4, 3), 1)
MODEL = ot.Model(MESH, ot.Probe([(0, 1.5)], [(4, 1.5)]), 8)
TISSUE = ot.Medium(0.01, 1)
GATES = np.linspace(0, 0.2, 11)
# For each argument: another value, and what it needs beside it.
CHANGES = {
    "mesh": (MESH.refine(), {}),
    "probe": (ot.Probe([(0, 1.5)], [(4, 1.5)], light="collimated"), {}),
    "directions": (12, {}),
    "n_outside": (1.33, {"mesh": ot.Mesh.layers([4]), "probe": ot.Probe.sinusoids([0.1])}),
    "frequency_mhz": (100, {}),
    "engine": (ot.Layered(MESH.circle((2, 1.5), 1)), {}),
    "basis": ("xy", {}),
    "matching": ("midpoint", {}),
    "angular": (2, {}),
    "gates_ns": (GATES, {}),
    "irf": ((np.array([0, 0.01]), np.array([1, 2])), {"gates_ns": GATES}),
    "moments": (True, {}),
    "split": ("auto", {}),
}
each_argument = pytest.mark.parametrize("name", inspect.signature(ot.Model).parameters)


def before_and_after(name):
    value, needed = CHANGES[name]
    return MODEL.replace(**needed), MODEL.replace(**needed, **{name: value})


def inputs(model):
    experiment = Experiment(None, model, TISSUE, np.ones((1, 1)), None)
    return measured._inputs(experiment, Namespace(calibrate=False))


@each_argument
def test_a_study_and_a_checkpoint_notice_each_argument(name):
    before, after = before_and_after(name)
    assert case._key(before, (TISSUE,)) != case._key(after, (TISSUE,))
    assert case._key(after, (TISSUE,)) == case._key(after.replace(), (TISSUE,))
    assert (inputs(before) == inputs(after)) == (name == "mesh")  # which reconstruct compares


@each_argument
def test_a_file_keeps_each_argument(name, tmp_path):
    model = before_and_after(name)[1]
    is_layered = name == "n_outside"  # plane layers have no factorisation to save
    stage = model.restrict(TISSUE, [True]) if is_layered else model.factorize(TISSUE)
    ot.save(tmp_path / "model.npz", stage)
    loaded = ot.load(tmp_path / "model.npz")
    assert case._key(loaded if is_layered else loaded.model, (TISSUE,)) == case._key(
        model, (TISSUE,)
    )


def test_a_file_with_an_unknown_argument_is_refused(tmp_path):
    path = tmp_path / "model.npz"
    ot.save(path, MODEL.factorize(TISSUE))
    kind, header, arrays = read_archive(path)
    record = decode(header, arrays) | {"polarised": True}
    arrays = {}
    write_archive(path, kind, encode(record, "offline", arrays), arrays)
    with pytest.raises(ot.InputError, match=r"polarised.*upgrade"):
        ot.load(path)


def test_released_checkpoints_keep_their_hash():
    assert inputs(MODEL) == "27a43e34658b2897"  # as release 93a4fb2 computes it


def test_a_default_follows_the_mesh_and_a_choice_does_not():
    block = ot.Mesh.block(4, 2)
    solid = ot.Model(MESH).replace(frequency_mhz=100).replace(mesh=block)
    assert (solid.directions, solid.angular) == (48, "auto")
    flat = solid.adapted(TISSUE).replace(mesh=MESH)
    assert (flat.directions, flat.angular) == (24, "all")
    chosen = ot.Model(MESH, directions=24, angular="all").replace(mesh=block)
    assert (chosen.directions, chosen.angular) == (24, "all")

"""Small inputs that the tests of the public face share."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import otrecon as ot

ROOT = Path(ot.__file__).parents[1]
COMMAND = [sys.executable, "-m", "otrecon"]

SLAB_STUDY = """
name = "Two levels"
[phantom]
kind = "slab"
[model]
cell = 2
directions = 4
[reconstruction]
roi = "inclusions"
regularizer = "tikhonov"
[sweep]
noise.level = [0.001, 0.01]
noise.seed = [0, 1]
"""


def result_of(mesh, medium, initial=None, **fields):
    """A result that claims `medium`, without any reconstruction."""
    ends = mesh.faces.centers.reshape(-1, mesh.dim)[mesh.faces.boundary]
    defaults = {
        "converged": True,
        "message": "Made up.",
        "history": {"objective": np.array([8.0, 2.0]), "misfit": np.array([4.0, 1.0])},
        "probe": ot.Probe(ends[:1], ends[1:2], width=0.5),
        "initial": initial or ot.Medium(0.01, 1.0),
    }
    return ot.Result(mesh=mesh, medium=medium, **defaults | fields)


def python(*arguments, cwd):
    """Run a fresh interpreter to its end."""
    return subprocess.run(
        [sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, timeout=120
    )


def contents(folder):
    """Every file below a folder, with its bytes."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}

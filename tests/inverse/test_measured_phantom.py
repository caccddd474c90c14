"""The documented script, on real data and at a coarse resolution."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import otrecon as ot

SCRIPT = Path(__file__).parents[2] / "docs" / "examples" / "measured_phantom.py"


@pytest.mark.slow
def test_the_absorber_lies_inside_and_in_one_place(shared, tmp_path):
    options = "--cell 6 --directions 12 --wavelengths 761 849 --steps amplitude chromophores"
    folder = shared / "data" / "nirfast" / "circle_spec"
    runpy.run_path(SCRIPT)["main"]([str(folder), "--output", str(tmp_path), *options.split()])
    results = [ot.load(path) for path in tmp_path.glob("amplitude-*.npz")]
    peaks = np.array([result.mesh.centers[result.medium.mua.argmax()] for result in results])
    assert len(peaks) == 2 and np.linalg.norm(peaks, axis=1).max() < 31
    assert np.linalg.norm(peaks[:, None] - peaks, axis=2).max() < 10
    assert len(ot.load(tmp_path / "chromophores.npz").media) == 2
    assert {path.stem for path in tmp_path.glob("*.png")} == {"amplitude", "chromophores"}

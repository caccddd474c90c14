"""The documented script, on two of the measured curves."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import otrecon as ot

SCRIPT = Path(__file__).parents[2] / "docs" / "examples" / "foam_slabs.py"

pytestmark = pytest.mark.slow


@pytest.fixture
def foam(shared):
    return shared / "data" / "foam_time_domain" / "foam_slabs.npz"


def test_transport_agrees_with_the_authors_fit(foam, tmp_path):
    script, picture = runpy.run_path(SCRIPT), tmp_path / "foam.png"
    table = script["main"]([str(foam), "--picture", str(picture), "--slabs", "1", "8"])
    for name in ("transport, point", "127 mm alone"):
        assert table[name][:2] == pytest.approx(script["AUTHORS"], rel=0.15)
        assert table[name][2] < 0.03
    assert picture.stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
def test_the_scripts_own_convolution_is_the_models(foam):
    file = np.load(foam)
    slab = runpy.run_path(SCRIPT)["Slab"](
        38.1, file["counts"][1], file["irf"], file["bin_ps"] / 1e3
    )
    slab.data = np.asarray(slab.model(ot.Medium.from_reduced(0.0006, 0.27, n=1.12)))
    assert abs(slab.residual(slab.transport(0.27, point=True), 0.0006)).max() < 0.02

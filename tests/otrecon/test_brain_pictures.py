"""Pictures and exports of what a `BrainImager` gives."""

from dataclasses import replace

import meshio
import numpy as np
import pytest

import otrecon as ot
from otrecon.cli import main
from otrecon.plots.brain import _best_side
from tests.otrecon import balls
from tests.otrecon.pictures import drawn_colour, panels


@pytest.mark.slow
def test_the_picture_colours_only_what_is_significant_or_over_a_threshold(here, left):
    def hues(**options):
        figure = ot.plot_surface(left, **options)
        figure.savefig("brain.png")
        places = balls.SITES["left"][:2] + 1, (18, -15)
        maps = [panels(figure, name)[0] for name in ("HbO", "HbR")]
        colours = [[drawn_colour("brain.png", ax, place) for place in places] for ax in maps]
        return np.array(colours) @ [1, 0, -1]

    for figure in (ot.plot(left), ot.plot_surface(left)):
        assert {"sources", "detectors"} < {text.get_text() for text in figure.legends[0].texts}
    (rise, beside), (fall, _) = hues()
    assert rise > 0.25 and fall < -0.2 and abs(beside) < 0.02
    assert abs(hues(threshold=1e3)).max() < 0.02
    assert hues(cmap="RdBu")[0, 0] < -0.2
    assert abs(hues(limits=(-1e3, 1e3))).max() < 0.05


def test_conditions_share_scales_and_say_if_their_seconds_differ(imager, recording):
    found = imager(recording, span=(5, 11))
    assert "strongest seconds" not in str(found)
    weak = {name: values / 4 for name, values in found["right"].change.items()}
    found["right"] = replace(found["right"], span=(8, 14), change=weak)
    assert "strongest seconds" in str(found)
    figure = ot.plot(found, quantity="HbT")
    assert len(panels(figure, "untested\nthe rows show different seconds")) == 2
    first, second = panels(figure, "Response to")
    assert first.get_ylim() == second.get_ylim()
    cell = found["right"].peaks[0].cell
    np.testing.assert_allclose(second.lines[0].get_ydata(), sum(weak.values())[:, cell])
    with pytest.raises(ot.InputError, match="HbT"):
        ot.plot(found, quantity="mua")


def test_noise_does_not_choose_the_side(left, monkeypatch):
    monkeypatch.setattr("otrecon.plots.brain._SIDES", {"left": (-1, 0, 0), "right": (1, 0, 0)})
    x = left.mesh.centers[:, 0]
    chance = {name: np.ones(len(x)) for name in left.p}
    sides = {
        _best_side(replace(left, p=chance, maps={"HbO": 1.0 * (sign * x > 8)})) for sign in (1, -1)
    }
    assert len(sides) == 1


def test_maps_are_written_for_paraview(here, imager, recording, left):
    ot.write_vtu("left.vtu", left)
    fields = meshio.read("left.vtu").cell_data
    np.testing.assert_array_equal(fields["HbR"][0], left.maps["HbR"])
    np.testing.assert_array_equal(fields["t_HbO"][0], left.t["HbO"])
    frames = ot.Series(**{name: getattr(left, name) for name in ot.Series.__dataclass_fields__})
    ot.write_vtu("frames.vtu", frames)
    written = meshio.read("frames.vtu").cell_data["HbO_30"][0]
    np.testing.assert_array_equal(written, left.change["HbO"][30])
    ot.save("both.npz", imager(recording))
    assert main(["export", "both.npz", "both.vtu"]) == 0
    np.testing.assert_allclose(meshio.read("both.vtu").cell_data["HbO_left"][0], left.maps["HbO"])

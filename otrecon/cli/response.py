"""What `otrecon reconstruct` writes of a series: maps, time courses and a picture of both."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from inverse.result import Series
from otrecon.cli.head import Head
from otrecon.cli.outputs import RESULT, TIME_COURSE
from otrecon.io import write_nifti, write_vtu
from otrecon.io.store import save
from otrecon.io.writing import atomic_write
from otrecon.plots import save_figure, save_plot
from otrecon.plots.canvas import Canvas
from otrecon.plots.tissue import TissueView

_COLOURS = {"HbO": "tab:red", "HbR": "tab:blue"}


def response_files(quantities: Sequence[str], head: Head | None) -> list[str]:
    """What `write_response` writes for a series of these quantities."""
    images = [f"{name}.nii.gz" for name in (*quantities, "sensitivity")] if head else []
    return [*RESULT, TIME_COURSE, *images]


def write_response(
    folder: Path, series: Series, unit: str, head: Head | None, after_stimulus: bool
) -> None:
    """Map the peak after a stimulus, or else the mean over the window, with its time course."""
    save(folder / "result.npz", series)
    assert series.times is not None
    mesh = series.mesh
    times = series.times
    first = next(iter(series.change))
    change = np.nan_to_num(series.change[first])
    places = {"the image": np.ones(len(mesh.volumes), bool)}
    if head and head.labels("grey"):
        grey = head.anatomy.share(mesh, head.labels("grey")) >= 0.5
        if change[:, grey].any():
            places = {"the cortex": grey, "other tissue": ~grey}
    main = next(iter(places))

    frames = np.isfinite(series.misfit)
    when = f"from {times[0]:.4g} to {times[-1]:.4g} s"
    if after_stimulus:
        peak = (np.abs(change[:, places[main]]).max(axis=1) * (times >= 0)).argmax()
        frames = np.arange(len(times)) == peak
        when = f"at {times[peak]:.3g} s"
    maps = {name: values[frames].mean(axis=0) for name, values in series.change.items()}
    courses = {}
    for place, cells in places.items():
        cell = np.where(cells, np.abs(maps[first]), -1).argmax()
        courses[place] = {name: values[:, cell] for name, values in series.change.items()}
        sizes = ", ".join(f"{name} {values[cell]:+.3g}" for name, values in maps.items())
        position = ", ".join(f"{x:.0f}" for x in mesh.centers[cell])
        print(f"Strongest in {place} {when}: {sizes} {unit}, at ({position}) mm")

    if head and len(places) > 1:
        _draw(folder / "result.png", series, maps, courses, unit, when, head)
    else:
        save_plot(folder / "result.png", series, f"Changes in {unit}")
    # A smooth image runs on where no light went, and only the sensitivity shows where that is.
    volumes = maps if series.sensitivity is None else maps | {"sensitivity": series.sensitivity}
    write_vtu(folder / "result.vtu", mesh, **volumes)
    with atomic_write(folder / TIME_COURSE) as path:
        header = ",".join(["time (s)", *(f"{name} ({unit})" for name in maps)])
        table = np.column_stack([times, *courses[main].values()])
        np.savetxt(path, table, "%.6g", ",", header=header, comments="", encoding="utf-8")
    if head:
        for name, values in volumes.items():
            write_nifti(folder / f"{name}.nii.gz", head.anatomy, mesh, values)


def _draw(
    path: Path,
    series: Series,
    maps: dict[str, np.ndarray],
    courses: dict[str, dict[str, np.ndarray]],
    unit: str,
    when: str,
    head: Head,
) -> None:
    canvas = Canvas(for_file=True)
    # Two quantities fit on a page.
    names = list(dict.fromkeys([next(iter(maps)), next(reversed(maps))]))
    *panels, last = canvas.axes(1, len(names) + 1)[0]
    view = TissueView(series.mesh, head.anatomy, head.labels("grey", "white"), series.probe)
    for ax, name in zip(panels, names, strict=True):
        shown = np.where(True if series.roi is None else series.roi, maps[name], np.nan)
        view.draw(ax, shown, series.sensitivity, None, f"Δ{name} ({unit})")
        ax.set_title(f"{name} {when}")
    for style, (place, course) in zip(("-", ":"), courses.items(), strict=False):
        for k, name in enumerate(names):
            colour = _COLOURS.get(name, f"C{k}")
            last.plot(series.times, course[name], style, color=colour, label=f"{name}, {place}")
    last.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    last.set(xlabel="time (s)", ylabel=f"change ({unit})", title="Where it is strongest")
    last.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, fontsize="small", frameon=False
    )
    save_figure(path, canvas.figure)

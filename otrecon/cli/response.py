"""What `otrecon reconstruct` writes of a series: maps, time courses and a picture of both."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from inverse.result import Series
from otrecon.brain.cap import mask_of
from otrecon.brain.throughout import Strongest
from otrecon.cli.head import Head
from otrecon.cli.outputs import RESULT, TIME_COURSE
from otrecon.io import write_nifti, write_vtu
from otrecon.io.spreadsheet import write_rows
from otrecon.io.store import save
from otrecon.plots import save_figure, save_plot
from otrecon.plots.brain import draw_strongest
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import draw_legend
from otrecon.plots.tissue import Style, TissueView


def response_files(quantities: Sequence[str], head: Head | None) -> list[str]:
    """What `write_response` writes for a series of these quantities."""
    images = [f"{name}.nii.gz" for name in (*quantities, "sensitivity")] if head else []
    return [*RESULT, TIME_COURSE, *images]


def write_response(
    folder: Path, series: Series, unit: str, head: Head | None, after_stimulus: bool
) -> None:
    """Map the peak after a stimulus, or else the mean over the window, with its time course."""
    save(folder / "result.npz", series)
    mesh = series.mesh
    grey = mask_of(head.anatomy, mesh, "grey") if head else None
    found = Strongest.of(series, grey, after_stimulus)
    for place, cell in found.cells.items():
        sizes = ", ".join(f"{name} {values[cell]:+.3g}" for name, values in found.maps.items())
        position = ", ".join(f"{x:.0f}" for x in mesh.centers[cell])
        print(f"Strongest in {place} {found.when}: {sizes} {unit}, at ({position}) mm")

    if head and len(found.cells) > 1:
        canvas = Canvas(for_file=True)
        tissue = TissueView(mesh, head.anatomy, head.labels("grey", "white"), series.probe)
        draw_strongest(canvas, tissue, series, found, Style(), unit)
        draw_legend(canvas.panels, canvas.figure)
        save_figure(folder / "result.png", canvas.figure)
    else:
        save_plot(folder / "result.png", series, f"Changes in {unit}")
    # A smooth image runs on where no light went, and only the sensitivity shows where that is.
    seen = {} if series.sensitivity is None else {"sensitivity": series.sensitivity}
    volumes = found.maps | seen
    write_vtu(folder / "result.vtu", mesh, **volumes)
    cell = next(iter(found.cells.values()))
    courses = {f"{name} ({unit})": values[:, cell] for name, values in series.change.items()}
    write_courses(folder / TIME_COURSE, found.times, courses)
    if head:
        for name, values in volumes.items():
            write_nifti(folder / f"{name}.nii.gz", head.anatomy, mesh, values)


def write_courses(path: Path, times: np.ndarray, courses: Mapping[str, np.ndarray]) -> None:
    """A column for each of the `courses`, by its heading."""
    write_rows(path, ["time (s)", *courses], np.column_stack([times, *courses.values()]))

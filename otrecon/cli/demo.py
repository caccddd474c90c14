"""`otrecon demo`: from a phantom to a picture."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from forward.mesh.plane import show
from forward.model import Model
from forward.support.checks import choice
from inverse import reconstruct
from otrecon import phantoms
from otrecon.io.writing import require_writable
from otrecon.noise import add_noise
from otrecon.plots import save_plot
from otrecon.scores import score


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("demo", help="reconstruct a simulated absorber, and draw it")
    parser.add_argument(
        "-o", "--output", type=Path, default="otrecon-demo.png", help="the picture (%(default)s)"
    )
    parser.add_argument(
        "--3d", dest="solid", action="store_true", help="in a cylinder, and not in a disc"
    )
    parser.set_defaults(command=run)


def run(options: Namespace) -> None:
    choice(options.output.suffix.lower(), "The picture's suffix", (".png", ".pdf", ".svg"))
    require_writable(options.output)

    region: tuple[tuple[float, ...], float]
    if options.solid:
        absorber = phantoms.Inclusion((10, 5, 2), 6, mua=0.03)
        phantom = phantoms.cylinder(radius=24, height=44, inclusions=[absorber])
        count = 24
        cells = (2, 1.5)
        region = ((7, 3, 0), 14)
        body = "A cylinder of radius 24 mm and height 44 mm"
    else:
        phantom = phantoms.disc()
        count = 16
        cells = (2, 1.4)
        region = ((12, 3), 18)
        body = "A disc of radius 40 mm"
    (mesh, fine) = map(phantom.mesh, cells)
    (target,) = phantom.inclusions
    model = Model(mesh, phantom.probe(count))
    truth = phantom.medium(fine)
    place = show(np.array(target.center))
    print(f"{body} holds a threefold absorber of radius {target.radius:g} mm at {place}.")
    print(
        f"Simulating {count} x {count} readings on {len(fine.cells):,} cells, with 1% noise.",
        flush=True,
    )
    background = phantom.background(fine)
    instrument = model.replace(mesh=fine).adapted(background)
    data = add_noise(instrument(truth), 0.01, seed=0)
    reference = add_noise(instrument(background), 0.01, seed=1)

    roi = mesh.circle(*region)
    print(f"Imaging a region of {roi.sum():,} cells, in a mesh of {len(roi):,}.", flush=True)
    result = reconstruct(
        model, data, phantom.background(mesh), roi=roi, reference=reference, noise=0.01
    )
    print(result.message)
    if result.interrupted:
        raise KeyboardInterrupt
    scores = score(result, truth, truth_mesh=fine)
    print(f"  position error     {scores.position_error:.2f} mm")
    print(f"  contrast           {scores.contrast:.0%} of the true change")
    print(f"  relative error     {scores.relative_error:.1%}")
    print(f"  contrast to noise  {scores.contrast_to_noise:.1f}")
    print(f"  Dice overlap       {scores.dice:.2f}")
    save_plot(options.output, result, truth=truth, truth_mesh=fine)
    print(f"Saved {options.output}")

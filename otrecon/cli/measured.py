"""`otrecon reconstruct`: from measured files to a result and a picture."""

import inspect
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import inverse
from forward.medium import Medium
from forward.model import Model
from forward.support.checks import choice, positive
from forward.support.errors import InputError
from inverse.options import RULES
from inverse.priors.regularizers import NAMED
from inverse.result import Result
from otrecon.cli.body import CELL
from otrecon.cli.brain import add_brain_options, is_brain, run_brain
from otrecon.cli.console import as_flag
from otrecon.cli.gains import RENAMED_GAINS, SCOPES, add_gains_option
from otrecon.cli.histograms import refuse_pulse_options
from otrecon.cli.instrument import Experiment, add_options, read_experiment
from otrecon.cli.outputs import RESULT, Outputs, command_record
from otrecon.cli.series import add_series_options, is_series, run_series
from otrecon.io import write_nifti, write_vtu
from otrecon.io.store import checkpoint, load, save
from otrecon.io.writing import require_writable, together
from otrecon.plots import save_plot
from otrecon.study.case import arguments_digest, digest
from otrecon.support import cell_values

_PASSED_ON = "unknowns noise phase_noise robust regularizer beta optimizer max_iterations"
# Of a model's arguments, `reconstruct` compares the mesh, and every release's hash has the rest.
_COMPARED = ("mesh", "probe", "directions", "frequency_mhz")
# The library's arguments that are not simply a flag of their name.
RENAMED = {
    "background=False": "--background none",
    **RENAMED_GAINS,
    'noise="auto"': "no --noise",
    'signal="fluorescence"': 'signal="fluorescence" (in Python)',
    "split=False": "--split none",
    "stimulus=False": "--continuous",
}


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("reconstruct", help="reconstruct an image from measured files")
    add_options(parser)
    add_series_options(parser)
    add_brain_options(parser)
    add = parser.add_argument_group("reconstruction").add_argument
    add("--calibrate", action="store_true", help="first fit the background to the reference")
    add_gains_option(add, "none; pairs for time gates without a reference")
    add("--unknowns", nargs="+", choices=("mua", "mus"), help="what to image (mua)")
    add("--noise", type=float, help="relative, so 0.01 is 1%% (estimated)")
    add("--phase-noise", type=float, metavar="DEGREES", help="(estimated)")
    add("--robust", action="store_true", help="let a few bad channels do no harm")
    add("--regularizer", choices=list(NAMED))
    add("--beta", type=_number_or_word, help=f"a number, or {', '.join(RULES)}")
    add("--optimizer", choices=("gauss-newton", "lbfgs"))
    add("--max-iterations", type=int, metavar="N")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FOLDER", help="(DATA-result)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint or result")
    parser.set_defaults(command=run)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(options: Namespace) -> None:
    outputs = Outputs(options)
    folder = outputs.folder
    require_writable(folder / RESULT[0])
    _check(options)
    on_cortex = is_brain(options)
    if options.cell is None and not on_cortex:
        options.cell = CELL
    record: dict[str, Any] = {"command": command_record(options)} | outputs.origin
    if on_cortex:
        return run_brain(options, outputs, record)
    if is_series(options):
        refuse_pulse_options(options)
        return run_series(options, outputs, record)
    experiment = read_experiment(options)
    model = experiment.model
    roi = experiment.body.roi()
    record["inputs"] = _inputs(experiment, options)
    resumed = _resumable(folder) if options.resume else None
    earlier = _earlier(resumed, record["inputs"]) if resumed else None
    head = experiment.body.head
    images = {name: f"{name}.nii.gz" for name in options.unknowns or ["mua"]} if head else {}
    outputs.claim([*RESULT, *images.values()], resumed)
    print(model, flush=True)
    initial = experiment.initial
    if options.calibrate:
        initial = earlier.initial if earlier else _calibrated(experiment, options)
    print(f"Background: {initial}", flush=True)

    def stamped(result: Result) -> Result:
        return replace(result, settings=result.settings | record)

    keep = checkpoint(folder / "checkpoint.npz")
    given = {name: getattr(options, name) for name in _PASSED_ON.split()}
    given = {
        name: value for name, value in given.items() if value is not None and value is not False
    }
    if options.fit_gains:
        given["fit_gains"] = SCOPES[options.fit_gains]
    result = inverse.reconstruct(
        model,
        experiment.data,
        initial,
        roi=roi,
        reference=experiment.reference,
        callback=lambda so_far: keep(stamped(so_far)),
        resume=earlier,
        **experiment.fit | given,
    )
    # An unfinished image never takes the place of an earlier, finished one.
    if result.interrupted:
        with together():
            save(folder / "checkpoint.npz", stamped(result))
            save_plot(folder / "checkpoint.png", result)
        picture = folder / "checkpoint.png"
        raise KeyboardInterrupt(f"The best image so far is {picture}. Add --resume to go on.")
    medium = result.medium
    # Scripts read the verdict from the standard output, so it stands whole even after a warning.
    print(options.console.spell(result.message), f"Image: {medium}", sep="\n")
    with outputs.writing():
        save(folder / "result.npz", stamped(result))
        save_plot(folder / "result.png", result)
        write_vtu(folder / "result.vtu", model.mesh, mua=medium.mua, mus=medium.mus, g=medium.g)
        for name, file in images.items():
            assert head is not None
            values = cell_values(medium, name, model.mesh)
            write_nifti(folder / file, head.anatomy, model.mesh, values)


def _check(options: Namespace) -> None:
    """What `reconstruct` would refuse too, but only after the calibration."""
    if options.calibrate and not options.reference:
        raise InputError("--calibrate fits the background to a reference. Add --reference.")
    if isinstance(options.beta, str):
        choice(options.beta, "--beta", RULES)
    for name in ("beta", "max_iterations", "noise", "phase_noise"):
        if isinstance(value := getattr(options, name), int | float):
            positive(value, as_flag(name), or_zero="noise" not in name)


def _calibrated(experiment: Experiment, options: Namespace) -> Medium:
    print("Fitting the background to the reference.", flush=True)
    assert experiment.reference is not None
    given = {"robust": options.robust} | experiment.fit
    if experiment.model.gates_ns is not None:
        given["fit_gains"] = "pairs"
    fit = inverse.calibrate(experiment.model, experiment.reference, experiment.initial, **given)
    if fit.interrupted:
        raise KeyboardInterrupt
    return fit.medium


def _inputs(experiment: Experiment, options: Namespace) -> str:
    """A hash of all that a resumed fit must share with the earlier one.

    Checkpoints hold it, so it must stay the same from release to release. A field of the probe
    that is None, and an argument of the model at its default, therefore leave no trace in it.
    """
    model = experiment.model
    probe = {name: value for name, value in vars(model.probe).items() if value is not None}
    physics = probe, vars(experiment.initial), model.directions, model.frequency_mhz
    parts = [experiment.data, experiment.reference, physics, options.calibrate]
    defaults = inspect.signature(Model).parameters
    others = {
        name: value
        for name, value in model.settings.given().items()
        if name not in _COMPARED and not np.array_equal(value, defaults[name].default)
    }
    if others:
        parts.append(arguments_digest(others))
    return digest(*parts)


def _resumable(folder: Path) -> Path:
    saved = [path for name in ("checkpoint", "result") if (path := folder / f"{name}.npz").exists()]
    if not saved:
        raise InputError(f"{folder} holds nothing to resume. Check --output, or drop --resume.")
    return saved[0]


def _earlier(path: Path, inputs: str) -> Result:
    earlier = load(path)
    if not isinstance(earlier, Result) or earlier.settings.get("inputs") != inputs:
        raise InputError(
            f"{path} comes from other readings, optodes, model or background. `otrecon info` "
            "shows its command: repeat that, or drop --resume."
        )
    print(f"Resuming {path} after {earlier.iterations} iterations.")
    return earlier

"""The call that fits a medium, or an emitter's amount, to readings."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.correlation import Correlation
from forward.emission import Emitter
from forward.support.errors import InputError
from forward.support.progress import solver_bars
from inverse.calls.loop import Controls, Loop
from inverse.data.files import Measured
from inverse.data.model import ForwardModel
from inverse.data.subject import Subject
from inverse.data.tissue import Media
from inverse.optimizers.gradient import Transformation
from inverse.options import Options, takes_options
from inverse.problem.plan import TOLERANCE
from inverse.problem.setup import pose, subject_of
from inverse.result import Result


@takes_options()
def reconstruct(
    model: ForwardModel | Emitter | Correlation | Subject,
    data: ArrayLike | Measured,
    initial: Media | ArrayLike | None = None,
    *,
    optimizer: str | Transformation = "gauss-newton",
    max_iterations: int | None = None,
    tolerance: float = TOLERANCE,
    uncertainty: bool = False,
    progress: bool = True,
    callback: Callable[[Result], object] | None = None,
    resume: Result | None = None,
    **options: Any,
) -> Result:
    """Find the medium that explains the data.

    It minimises α/2 ‖(predicted − measured) / noise‖² + β/2 × the regulariser's penalty.

    Args:
        model: a Model with a probe, full or restricted. With a `Fluorescence` or a
            `Bioluminescence`, the yield or the power is found: `Result.emission`. With a
            `Correlation` it is the flow, the data are g2, and `Result.gains` are Siegert's β.
        data: readings in the model's shape, or a `Measurements`. NaN marks a missing one. Complex
            readings carry phase. Real readings with a modulated model are amplitudes. Gates under
            a thousandth of their pair's highest are left out.
        initial: the background, where the search starts and what the regulariser leans to. With
            one medium per wavelength, `data` and `reference` gain a leading wavelength axis. For
            emitted light it is a yield or power, by default the even one that suits the data.
        roi: mask `(cells,)` of the cells that may change. The model is restricted to it (Case II).
        outside: labels `(cells,)`. With `roi`, the cells beyond it are fitted too, each label as a
            whole.
        unknowns: "mua", "mus" or both; with `Chromophores`, their names too.
        noise: relative standard deviation of an amplitude: one number, one per reading, or
            "auto" to estimate it from the data.
        phase_noise: the same for phase, in degrees.
        photons: the count that a reading of 1 stands for: what each source delivers, or 1 if the
            data are counts. It gives their shot noise, to which a stated `noise` is added; with
            "auto", the data may show it to be larger.
        reference: readings of the `initial` medium, for difference imaging. For fluorescence, the
            measured excitation: the ratio to it is fitted, in which the optodes' gains cancel.
        reference_medium: what the reference was measured on, if not `initial`: a phantom's
            Medium, or one for each wavelength.
        reference_noise_ratio: the reference's noise over the data's; 0 if it has none.
        fit_gains: allow an unknown factor, and phase offset, per source and per detector.
            "global" allows one for all pairs at each wavelength; for a pulse, "pairs" one for each.
        fit_delays: likewise, an unknown time offset of a pulse.
        fit_positions: allow each optode to have moved along the boundary, by a millimetre or two.
        misfit: compare "log" or "linear" readings.
        robust: use Cauchy's loss, under which a few bad channels do no harm.
        parameters: `Regions`, `Chromophores` or `Parametric`; by default a value per cell. On
            plane layers, each layer is a region.
        bounds: `(low, high)` by the name of an unknown; None leaves a side open.
        regularizer: `Tikhonov`, `Smoothness` or `TotalVariation`; "tikhonov", "smoothness" or
            "tv"; or a JAX function from a Medium to a number. The default is total variation for
            images, and a faint Tikhonov term for regions and a user's parameters.
        alpha: the misfit's weight.
        beta: the regulariser's weight, or a rule for it: "auto" (the weight under which data with
            this noise are likeliest), "discrepancy" or "l-curve".
        optimizer: "gauss-newton", "lbfgs" or an optax optimiser that needs only values and
            gradients.
        max_iterations: for this call; by default 50 for Gauss-Newton and 1000 otherwise.
        tolerance: stop once the objective could fall by less than this share of itself.
        uncertainty: fill `Result.std`, by Laplace's approximation.
        progress: show iterations and misfit, and the solver's long stages.
        callback: called after each iteration with the Result so far.
        resume: a Result to go on from, with the arguments that made it.

    Ctrl-C returns the best image so far, with `interrupted` set.
    """
    controls = Controls(optimizer, max_iterations, tolerance, uncertainty, progress, callback)
    with solver_bars(progress):
        setup = pose(subject_of(model, initial), data, Options(**options))
        name = setup.unknowns.names[0]
        if np.isfinite(setup.unknowns.lowest) and optimizer != "gauss-newton":
            raise InputError(
                f"Only Gauss-Newton keeps a {name} from turning negative. Leave optimizer out, or "
                f"pass bounds={{{name!r}: (0, None)}}."
            )
        return Loop(setup, controls, resume).run()

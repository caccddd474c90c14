"""What reconstructions return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe
from inverse.unknowns import quantities
from inverse.unknowns.choices import Chromophores, starting_fields
from inverse.unknowns.quantities import Quantity


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """An image, how it was reached, and whether to trust it. Plain data throughout.

    Shapes are for one wavelength. With several, arrays over readings and optodes gain a leading
    wavelength axis.

    Attributes:
        medium: The reconstruction (at the first wavelength, if there are several). For emitted
            light it is the tissue as it was given, and the image is `emission`.
        emission: `(cells,)`, the fluorescent yield or the bioluminescent power, or of a
            `Correlation` the flow; otherwise None.
        converged: True if a minimum was reached and it explains the data to their noise.
        message: Why the iteration ended, and what to do if it did not converge.
        history: Equal-length arrays with one entry for the start and one per iteration:
            "objective", "misfit" (mean squared residual in units of the noise: about 1 in a good
            fit, or less if the model's errors count too), "penalty", "beta", "surprise" (-2 log
            evidence, which never rises), and the running totals "solves" and "seconds".
        mesh, probe: Those of the model.
        initial: The starting medium (at the first wavelength).
        roi: Mask `(cells,)` of the cells that could change, or None for all.
        unknowns: Names of what was fitted.
        beta: The regulariser's final weight.
        interrupted: True if Ctrl-C ended the run.
        settings: The options of the call, as JSON values.
        media: The reconstruction at every wavelength.
        parameters: Fitted values by name: per cell, per region, or as the user's map has them.
        std: Their standard deviations, if `uncertainty=True`; otherwise None.
        deviations: By name `(count, cells)`, whose products give the covariances for `quantity`.
            None without `std`, and for a `Parametric` map or a regulariser of your own.
        chromophores, initial_chromophores: Those that were found, per cell, and those given.
        sensitivity: `(cells,)`, from 0 where the probe is blind to 1 where the image can follow a
            change. It is 0 outside `roi`, and None for a `Parametric` map or an unfinished run.
        residual: log(data / fit), shaped as the data, NaN where a reading was left out. With
            phase it is complex, and its imaginary part is in radians.
        noise: Relative amplitude noise of one reading, as estimated from the residual. With
            gates, it is that of a typical pair's best gate.
        phase_noise: The same for phase, in degrees; None without phase.
        source_gains, detector_gains: Fitted factors `(sources,)` and `(detectors,)`, complex with
            phase; None without `fit_gains`. Only their products, `gains`, are determined.
        pair_gains: `(sources, detectors)`, in their place with `fit_gains="pairs"` or "global".
        delays_ns: `(sources, detectors)`, how much later the data come than the model's light;
            None without `fit_delays`.
        source_shifts, detector_shifts: How far each optode moved, `(sources, dim)` and
            `(detectors, dim)` in mm; None without `fit_positions`.
        state: What `resume` needs. Its content is not public.
    """

    medium: Medium
    converged: bool
    message: str
    history: dict[str, np.ndarray]
    mesh: Mesh
    probe: Probe
    initial: Medium
    roi: np.ndarray | None = None
    unknowns: tuple[str, ...] = ("mua",)
    beta: float = 0.0
    interrupted: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    media: tuple[Medium, ...] = ()
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    std: dict[str, np.ndarray] | None = None
    sensitivity: np.ndarray | None = None
    residual: np.ndarray | None = None
    noise: float | None = None
    phase_noise: float | None = None
    source_gains: np.ndarray | None = None
    detector_gains: np.ndarray | None = None
    source_shifts: np.ndarray | None = None
    detector_shifts: np.ndarray | None = None
    state: dict[str, np.ndarray] = field(default_factory=dict)
    emission: np.ndarray | None = None
    pair_gains: np.ndarray | None = None
    delays_ns: np.ndarray | None = None
    chromophores: Chromophores | None = None
    initial_chromophores: Chromophores | None = None
    deviations: dict[str, np.ndarray] | None = None

    def quantity(self, name: str, over: ArrayLike | None = None) -> Quantity:
        """A quantity's `value` and, after `uncertainty=True`, its `std`.

        Args:
            name: one of `quantities`. "HbT" is total haemoglobin, and "StO2" its oxygenated share.
            over: a mask `(cells,)` for one mean by volume, or labels for one each, by increasing
                label. By default there is a value for each cell.

        With chromophores, the coefficients are those of the first wavelength, and have no `std`.
        """
        fields = self._fields()
        deviations = self.deviations
        if deviations is not None:
            # What was not fitted is certain. The coefficients of chromophores get no error bar.
            given = fields if self.chromophores is None else starting_fields(self.chromophores)
            still = np.zeros_like(next(iter(deviations.values())))
            deviations = {key: deviations.get(key, still) for key in given}
            if "mus" in deviations:
                deviations["musp"] = deviations["mus"] * (1 - self.medium.g)
        return quantities.quantity(name, fields, deviations, self.mesh, over)

    @property
    def quantities(self) -> list[str]:
        """The names that `quantity`, `plot` and `score` take."""
        return quantities.names_of(self._fields())

    def _fields(self) -> dict[str, np.ndarray]:
        fields = {name: getattr(self.medium, name) for name in ("mua", "mus", "musp", "g")}
        if self.emission is not None:
            fields = {self.settings["emission"]: self.emission}
        elif self.chromophores is not None:
            fields |= starting_fields(self.chromophores)
        return {name: np.broadcast_to(x, self.mesh.volumes.shape) for name, x in fields.items()}

    @property
    def iterations(self) -> int:
        """Steps taken, those before a resume included."""
        return len(self.history["objective"]) - 1

    @property
    def gains(self) -> np.ndarray | None:
        """Factors `(sources, detectors)` by which the data exceed the model: divide by them.

        For g2 they are Siegert's β.
        """
        if self.source_gains is None or self.detector_gains is None:
            return self.pair_gains
        return self.source_gains[..., :, None] * self.detector_gains[..., None, :]

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        return (
            f"Result({', '.join(self.unknowns)}: {status}, {self.iterations} iterations, "
            f"misfit {self.history['misfit'][-1]:.3g}, beta {self.beta:.3g})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fits:
    """Many small fits, from `fit_stack` or `fit_stripes`. Plain data throughout.

    Arrays start with the stack's axis, or with the images' axes. What was not fitted is NaN.

    Attributes:
        parameters, std: Fitted values by name, and their standard deviations.
        converged: Where a minimum was reached that explains the data.
        misfit: The mean squared residual, in units of the noise.
        gains: `(measurements, sources, detectors)`, if they were fitted. For g2 they are β.
        messages: Of a stack, each fit's `Result.message`.
        is_map: Whether the fits are pixels.
        mesh, probe, settings: As in a `Result`.
    """

    parameters: dict[str, np.ndarray]
    std: dict[str, np.ndarray]
    converged: np.ndarray
    misfit: np.ndarray
    mesh: Mesh
    probe: Probe
    gains: np.ndarray | None = None
    messages: tuple[str, ...] = ()
    is_map: bool = False
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        counts = f"{self.converged.sum():,} of {self.converged.size:,}"
        return f"Fits({', '.join(self.parameters)}: {counts} converged)"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Series:
    """Changes over time, from `reconstruct_series`. Plain data throughout.

    Attributes:
        change: By the name of each unknown, `(times, cells)`: the difference from the initial
            medium, in 1/mm or in units of concentration. NaN in a frame without any reading.
        times: `(times,)` in s, or None if they were not given.
        misfit: `(times,)`, each frame's mean squared residual in units of the noise. A frame far
            above 1 holds something that no image explains, such as motion.
        mesh, probe, initial, roi, sensitivity, beta, noise, phase_noise, message, settings: As in
            a `Result`.
    """

    change: dict[str, np.ndarray]
    times: np.ndarray | None
    misfit: np.ndarray
    mesh: Mesh
    probe: Probe
    initial: Medium
    roi: np.ndarray | None
    sensitivity: np.ndarray | None
    beta: float
    noise: float
    phase_noise: float | None
    message: str
    settings: dict[str, Any]

    def __repr__(self) -> str:
        return (
            f"Series({', '.join(self.change)}: {len(self.misfit):,} frames, "
            f"misfit {np.nanmean(self.misfit):.3g}, beta {self.beta:.3g})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointSpread:
    """What `point_spread` returns. A point's spot is all that reaches half of its image's peak.

    Attributes:
        images: `(points, cells)`, the relative change of `unknown` that each point is imaged as.
        points: `(points, dim)` in mm, the centres of the cells that changed.
        width: `(points,)` in mm, the diameter of a ball as large as the spot.
        shift: `(points, dim)` in mm, from the point to the spot's centroid.
        depth_shift: `(points,)`, its part into the body, as seen from the nearest optode.
        signal_to_noise: `(points,)`, the change of all readings together, in standard deviations.
            Below about 4 the point is lost in the noise, whatever its mean image.
    """

    images: np.ndarray
    points: np.ndarray
    width: np.ndarray
    shift: np.ndarray
    depth_shift: np.ndarray
    signal_to_noise: np.ndarray
    unknown: str
    mesh: Mesh
    probe: Probe

    def __repr__(self) -> str:
        widths, shifts = (np.round(x, 1).tolist() for x in (self.width, self.depth_shift))
        return f"PointSpread({self.unknown}: widths {widths} mm, shifts in depth {shifts} mm)"

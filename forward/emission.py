"""Light that starts inside the body: fluorescence and bioluminescence.

Readings are linear in the emission, and need no solve once the optodes' fluences are known.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from forward.interface.coupling import Coupling, require_fluences
from forward.interface.linearization import require_rows, shaped
from forward.interface.optics import Optics
from forward.interface.readings import pair_mask
from forward.medium import Medium
from forward.model import Model
from forward.support.arrays import namespace
from forward.support.checks import real_array
from forward.support.doubts import Doubt, Report, ignore
from forward.support.errors import InputError, UnitWarning, explain_nan


class Emitter:
    """Readings that are linear in one value per cell, for a `model` with a probe.

    The cells of its `_coupling` are those of the mask `roi`, or all if that is None.
    """

    _coupling: Coupling
    quantity: str
    shape: tuple[int, ...]

    def __init__(self, model: Model, media: Sequence[Medium]) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Got a {type(model).__name__}. Pass a Model first, then the media.")
        self.model = model
        self.mesh = model.mesh
        self.probe = model.settings.require_probe()
        self.roi = model.roi
        self._inside = np.ones(len(self.mesh.volumes), bool) if self.roi is None else self.roi
        self._cells = np.flatnonzero(self._inside)
        self._timing = model.settings.timing
        for medium in media:
            Optics.of(self.mesh, medium)  # refuse a bad one before any is solved
        require_fluences(model.settings, len(self._cells), len(media))

    def __call__(self, values: ArrayLike) -> jax.Array:
        """The readings for one value, or for `(cells,)`. Works under all of JAX's transforms."""
        return self._readings(values, self.model.report)

    def quietly(self, values: ArrayLike) -> jax.Array:
        """The same readings, with no warning of a doubt."""
        return self._readings(values, ignore)

    def doubts(self, values: ArrayLike, pairs: ArrayLike | None = None) -> list[Doubt]:
        """What calling it on `values` warns of, about the mask `pairs` of its first two axes."""
        mask = pair_mask(pairs, self.shape)
        if self._timing is None:
            return []
        terms = self._coupling.terms(self._per_cell(values)[self._cells])
        return list(self._timing.doubts(np.moveaxis(terms, 0, -1), mask))

    def _per_cell(self, values: ArrayLike) -> np.ndarray:
        shape = self.mesh.volumes.shape
        xp = namespace(values)
        array = real_array(values, self.quantity) if xp is np else xp.asarray(values)
        if array.shape not in ((), shape):
            raise InputError(
                f"{self.quantity} has shape {array.shape}, expected one number or {shape}: one per "
                "cell. Use vmap for a batch."
            )
        return xp.broadcast_to(array, shape)

    def _readings(self, values: ArrayLike, report: Report) -> jax.Array:
        xp = namespace(values)
        array = self._per_cell(values)
        stray = xp.count_nonzero(array[np.flatnonzero(~self._inside)])
        if xp is np and stray:
            raise InputError(_stray_text(self.quantity, stray))
        terms = self._coupling.terms(array[self._cells])
        if self._timing:
            terms = xp.moveaxis(terms, 0, -1)
            if xp is np:
                report(self._timing.doubts(terms))
            terms = self._timing.read(terms)
        if xp is not np and self.roi is not None:
            jax.debug.callback(partial(_explain_stray, self.quantity), stray)
        return jnp.where(stray, jnp.nan, terms.reshape(self.shape))

    def vjp(self, cotangent: ArrayLike) -> np.ndarray:
        """Σ cotangent × Jacobian over the readings, unconjugated: `(cells,)`."""
        weights = shaped(cotangent, self.shape, "cotangent", float if self._timing else complex)
        pulled = self._coupling.pull(weights)
        whole = np.zeros(len(self.mesh.volumes), pulled.dtype)
        whole[self._cells] = pulled
        return whole

    def rows(self, readings: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The matrix `(readings, cells)` for a mask of the readings and a mask of cells."""
        require_rows(int(readings.sum()), int(cells.sum()), self._coupling.seen.itemsize)
        found = self._coupling.rows(readings, cells[self._cells])
        matrix = np.zeros((len(found), cells.sum()), found.dtype)
        matrix[:, self._inside[cells]] = found
        return matrix

    def jacobian(self) -> np.ndarray:
        """The whole matrix: the readings' shape, then `cells`."""
        every = np.ones(self.shape, bool), np.ones(len(self.mesh.volumes), bool)
        return self.rows(*every).reshape(*self.shape, -1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r})"


def _stray_text(quantity: str, count: int) -> str:
    return (
        f"{quantity} is not zero in {count} cells outside the model's region. Restrict to a "
        "larger roi, or use the full model."
    )


def _explain_stray(quantity: str, count: np.ndarray) -> None:
    """Traced values can only be judged as the program runs, and then nothing can be raised."""
    if stray := int(np.asarray(count)):
        explain_nan(_stray_text(quantity, stray))


class Fluorescence(Emitter):
    """The light that a fluorophore emits under the probe's sources.

    Call it on the yield in 1/mm, quantum yield × the fluorophore's `mua`, for emitted readings in
    the shape of the model's. Both media are factorised here, once.

    Args:
        model: steady, modulated or gated. If restricted, the yield is zero outside its region.
        excitation, emission: the media at the two wavelengths. Their `mua` is the total, with the
            fluorophore's own. Emitted light excites nothing.
        lifetime_ns: one number, or one per cell. Steady light does not show it.

    Attributes:
        excitation_readings: the model's readings at the excitation wavelength.
    """

    quantity = "The yield"

    def __init__(
        self, model: Model, excitation: Medium, emission: Medium, lifetime_ns: ArrayLike = 0
    ) -> None:
        super().__init__(model, [excitation, emission])
        if model.moments:
            raise InputError("Fluorescence has no moments. Use gates_ns, and take the gates' own.")
        self.excitation = excitation
        self.emission = emission
        self.lifetime_ns = _lifetime(lifetime_ns, model.mesh.volumes.shape, model.report)
        self.shape = model.settings.reading_shape
        first, second = (Optics.of(model.mesh, medium) for medium in (excitation, emission))
        alike = first.n == second.n and np.array_equal(first.coefficients, second.coefficients)
        excited = model.fluences(excitation, sources=True, detectors=alike)
        emitted = excited if alike else model.fluences(emission, sources=False, detectors=True)
        given = excited.lit * model.mesh.volumes[self._cells]
        if excited.laplace.any():
            # The decay exp(−t/τ) / τ has the Laplace transform 1 / (1 + s τ).
            lifetimes = np.broadcast_to(self.lifetime_ns, model.mesh.volumes.shape)[self._cells]
            given /= 1 + excited.laplace[:, None, None] * lifetimes
        terms = excited.readings
        self._coupling = Coupling.of(given, emitted.seen, self._timing, terms)
        self.excitation_readings = self._timing.read(terms) if self._timing else terms[..., 0]


class Bioluminescence(Emitter):
    """Steady light from sources inside the body. The probe's own sources play no part.

    Call it on the power per volume, for readings `(wavelengths, detectors)`. The media are
    factorised here, once.

    Args:
        model: a steady one. If it is restricted, the power is zero outside its region.
        media: one Medium, or one for each wavelength that is read.
        spectrum: `(wavelengths,)`, the share of the power at each. By default they are equal.
    """

    quantity = "The power"

    def __init__(
        self, model: Model, media: Medium | Sequence[Medium], spectrum: ArrayLike | None = None
    ) -> None:
        self.media = tuple(media) if isinstance(media, list | tuple) and media else (media,)
        super().__init__(model, self.media)
        if not model.settings.steady:
            raise InputError("Bioluminescence is steady. Pass a model without frequency or gates.")
        count = len(self.media)
        self.shape = count, len(self.probe.detectors)
        shares = np.full(count, 1 / count) if spectrum is None else spectrum
        self.spectrum = np.atleast_1d(real_array(shares, "spectrum"))
        if (
            self.spectrum.shape != (count,)
            or (self.spectrum <= 0).any()
            or self.spectrum.sum() > 1.01
        ):
            raise InputError(
                f"spectrum is {spectrum!r:.60}, expected {count} positive shares, one per "
                "medium, that sum to 1 at most."
            )
        given = self.spectrum[:, None, None] * model.mesh.volumes[self._cells]
        seen = [model.fluences(x, sources=False, detectors=True).seen for x in self.media]
        self._coupling = Coupling(given, np.concatenate(seen), slopes=None)


def _lifetime(value: ArrayLike, shape: tuple[int, ...], report: Report) -> np.ndarray:
    lifetime = real_array(value, "lifetime_ns")
    if lifetime.shape not in ((), shape) or (lifetime < 0).any():
        raise InputError(
            f"lifetime_ns is {value!r:.60}, expected one time or {shape}, and none negative."
        )
    if 0 < lifetime.max() < 1e-5:
        text = f"lifetime_ns is {lifetime.max():g}. If that is in s, multiply by 1e9."
        report([Doubt("unit of lifetime", text, UnitWarning)])
    return lifetime

"""A user's model as a fit sees it: from named coefficients in every cell to readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.errors import InputError
from inverse.data.model import ForwardModel, Light
from inverse.data.reading import Reading
from inverse.options import Options
from inverse.result import Result
from inverse.support import Array
from inverse.unknowns.fields import Field
from inverse.unknowns.maps import Coefficients


class Subject(ABC):
    """Made from the `model` and `initial` of a call, by the last subclass that `accepts` the model.

    Attributes:
        instrument: the model whose settings say what kind of reading it gives.
        probe: the optodes, for their distances.
        roi: the mask of the cells that the model lets change, or None for all.
        media: the tissue, at each wavelength that has its own coefficients.
        is_single: whether the user's data lack a leading axis for those wavelengths.
        start: the initial value of each coefficient, `(wavelengths, cells)`.
        field: how an unknown that is such a coefficient changes.
    """

    _kinds: ClassVar[list[type[Subject]]] = []
    instrument: ForwardModel
    mesh: Mesh
    probe: Probe
    roi: np.ndarray | None
    media: tuple[Medium, ...]
    is_single: bool = True
    start: Coefficients
    field: type[Field] = Field

    def __init_subclass__(cls) -> None:
        if "accepts" in vars(cls):
            Subject._kinds.append(cls)

    @abstractmethod
    def __init__(self, model: Any, initial: Any) -> None: ...

    @staticmethod
    def kind_of(model: object) -> type[Subject]:
        return next(kind for kind in Subject._kinds[::-1] if kind.accepts(model))

    @classmethod
    @abstractmethod
    def accepts(cls, model: object) -> bool: ...

    # Coefficients

    @abstractmethod
    def given(self, coefficients: Coefficients) -> Array:
        """What the user would pass to the model, with these coefficients changed."""

    @abstractmethod
    def coefficients(self, given: Array) -> Coefficients:
        """The inverse of `given`."""

    @abstractmethod
    def check_mapped(self, given: object) -> None:
        """Raise unless a user's map may return this."""

    # Light

    def prepare(self, roi: np.ndarray | None) -> None:  # noqa: B027
        """Do the work that every later solve shares, for changes within `roi`."""

    def held(self, coefficients: Coefficients, roi: np.ndarray) -> Subject | None:
        """One that keeps these coefficients beyond `roi`, if that makes it faster."""
        return None

    def blank_readings(self, given: object) -> np.ndarray:
        """`(wavelengths, sources, detectors, ...)`, for a `reference_medium`."""
        raise InputError("This model's reference is no other medium's. Leave reference_medium out.")

    @abstractmethod
    def linearize(self, coefficients: Coefficients) -> list[Light]:
        """The light at each wavelength."""

    @abstractmethod
    def readings(self, given: Array) -> Array:
        """`(wavelengths, sources, detectors, ...)`, as a JAX function."""

    @property
    def sees_outside(self) -> bool:
        """Whether it has `outside_rows`."""
        return False

    def outside_rows(
        self, colour: int, light: Light, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """As `light.rows`, by a relative change in cells outside the region."""
        raise NotImplementedError

    # Data

    @property
    def axes(self) -> dict[str, int]:
        """The leading axes of the user's data."""
        colours = {} if self.is_single else {"wavelengths": len(self.media)}
        return colours | {
            "sources": len(self.probe.sources),
            "detectors": len(self.probe.detectors),
        }

    def checked(self, options: Options) -> Options:
        """The options, if they apply, with this model's defaults."""
        return options

    def referred(
        self, reading: Reading, data: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The data, and their reference unless it is used up. NaN where that is unsure."""
        return data, reference

    def begin(self, data: np.ndarray, free: np.ndarray, linear: bool) -> None:  # noqa: B027
        """Settle a `start` that depends on the data, which are NaN where they do not count."""

    def errors(self, patterns: dict[str, np.ndarray], linear: bool) -> dict[str, np.ndarray]:
        """Of the optodes' errors `(readings, count)`, what can be told from the unknowns."""
        return patterns

    # Results

    @property
    def settings(self) -> dict[str, object]:
        """JSON values for a result."""
        return {}

    @abstractmethod
    def describe(self, coefficients: Coefficients) -> dict[str, Any]:
        """Fields of a `Result`: `medium`, `media`, `initial`, `probe`, and any others."""

    @abstractmethod
    def began_as(self, earlier: Result) -> bool:
        """Whether a result on the same mesh had this start."""

    def remedies(self, reading: Reading, options: Options) -> Mapping[str, str]:
        """What a user could still try, by the cause that it would remove."""
        return {}


def alike(saved: np.ndarray | float, now: np.ndarray | float) -> bool:
    """Not equal: on another processor, the same script rounds its sines differently."""
    return bool(np.abs(saved - now).max() <= 1e-11 * np.abs(now).max())

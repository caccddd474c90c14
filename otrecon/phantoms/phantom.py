"""A phantom: a body that can be put on a mesh of any fineness."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.mesh.plane import show
from forward.probe import Probe, require_few_optodes
from forward.support.checks import length, positive, real_array
from forward.support.errors import InputError
from otrecon.phantoms.shapes import Shape


@dataclass(frozen=True)
class Inclusion:
    """A ball, disc or interval with its own `mua` or `musp` in 1/mm. None keeps the tissue's."""

    center: Any
    radius: float
    mua: float | None = None
    musp: float | None = None

    def __post_init__(self) -> None:
        center = tuple(real_array(self.center, "An inclusion's center").ravel().tolist())
        vars(self).update(center=center, radius=length(self.radius, "An inclusion's radius"))
        self._check_values()

    def _check_values(self) -> None:
        if self.mua is None and self.musp is None:
            raise InputError(
                f"The inclusion at {self.center} changes nothing. Give it mua or musp."
            )
        for name in ("mua", "musp"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), f"An inclusion's {name}", or_zero=True)


def share_of(inclusion: Inclusion, mesh: Mesh) -> np.ndarray:
    """The share of each cell, `(cells,)`, that lies inside."""

    def covers(*coordinates: np.ndarray) -> np.ndarray:
        squares = sum((x - c) ** 2 for x, c in zip(coordinates, inclusion.center, strict=True))
        return np.asarray(squares <= inclusion.radius**2, dtype=float)

    share = np.clip(mesh.average(covers), 0, 1)
    if not share.any():
        raise InputError(f"{inclusion} is too small to show on {mesh}. Use smaller cells.")
    return share


def painted(medium: Medium, inclusion: Inclusion, mesh: Mesh) -> Medium:
    """Each cell takes its share of the inclusion's coefficients."""
    share = share_of(inclusion, mesh)
    mua = medium.mua
    mus = medium.mus
    if inclusion.mua is not None:
        mua = mua + share * (inclusion.mua - mua)
    if inclusion.musp is not None:
        mus = mus + share * (inclusion.musp / (1 - medium.g) - mus)
    return medium.replace(mua=mua, mus=mus)


@dataclass(frozen=True, repr=False)
class Phantom:
    """Known anatomy, with `inclusions` to be found. The functions of `phantoms` make one."""

    _name: str
    _shape: Shape
    _tissues: tuple[tuple[float, float], ...]  # (mua, musp) by label
    _g: float
    _n: float
    inclusions: tuple[Inclusion, ...]
    _is_spectral = False

    def __post_init__(self) -> None:
        for mua, musp in self._tissues:
            Medium.from_reduced(mua, musp, self._g, self._n)
        for inclusion in self.inclusions:
            if not isinstance(inclusion, Inclusion):
                raise InputError(f"inclusions holds {inclusion!r}; expected Inclusion objects.")
            if inclusion.mua is None and inclusion.musp is None and not self._is_spectral:
                raise InputError(
                    f"The {self._name} phantom has no chromophores, so it cannot hold {inclusion}. "
                    "Give it an Inclusion with mua or musp."
                )
            center, dim = np.array(inclusion.center), self._shape.dim
            if len(center) != dim or not self._shape.holds(center):
                raise InputError(
                    f"The inclusion at {inclusion.center} is not a {dim}D point inside the "
                    f"{self._name} phantom. Move it; round bodies are centred on the origin, the "
                    "breast on x = 0, and the others start at the origin."
                )

    def mesh(self, cell: float, *, boundary_cell: float | None = None) -> Mesh:
        """A mesh of `cell` mm whose cells follow layers, but neither a gland nor the inclusions."""
        if boundary_cell is not None:
            boundary_cell = length(boundary_cell, "boundary_cell")
        return self._shape.mesh(length(cell, "cell"), boundary_cell)

    def probe(self, count: int = 16, *, width: float = 2, light: str = "diffuse") -> Probe:
        """`count` sources and as many detectors, for every mesh.

        A 1D slab has one of each a side. A cylinder shares them out among three rings.
        """
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count is {count!r}; expected a whole number of sources, 1 or more.")
        require_few_optodes(count)
        return self._shape.probe(count, width, light)

    def labels(self, mesh: Mesh) -> np.ndarray:
        """The tissue of each cell, `(cells,)`, numbered from the outside in."""
        if mesh.dim != self._shape.dim:
            raise InputError(
                f"Got {mesh}, but the {self._name} phantom is {self._shape.dim}D. Use its own mesh."
            )
        return self._shape.labels(mesh.centers)

    def background(self, mesh: Mesh) -> Medium:
        """The anatomy without the inclusions."""
        mua, musp = np.array(self._tissues)[self.labels(mesh)].T
        return Medium.from_reduced(mua, musp, self._g, self._n)

    def medium(self, mesh: Mesh) -> Medium:
        """The truth. A cell that an inclusion covers in part gets that share of its values."""
        medium = self.background(mesh)
        for inclusion in self.inclusions:
            medium = painted(medium, inclusion, mesh)
        return medium

    def __repr__(self) -> str:
        places = " ".join(show(np.array(item.center)) for item in self.inclusions)
        return f"Phantom({self._name}, {f'inclusions at {places}' if places else 'no inclusions'})"

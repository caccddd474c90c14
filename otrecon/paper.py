"""The three examples of Fu and Tang, section 5, on the unit interval and the unit square."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from forward.angles.directions import Directions
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.solution import Solution
from forward.stages.factorization import InflowFunction
from forward.support.errors import InputError

__all__ = ["Example", "example1", "example2", "example3"]


@dataclass(frozen=True, eq=False, repr=False)
class Example:
    """A ready problem: `model`, `medium` and the `inflow(position, direction)` on its boundary.

    `roi` is the paper's Ω_C, for `model.restrict`. `exact(points)` is the true radiance
    `(points, directions)`. Each is None where the example has none.
    """

    model: Model
    medium: Medium
    inflow: InflowFunction
    roi: np.ndarray | None = None
    exact: Callable[[np.ndarray], np.ndarray] | None = None

    def solve(self) -> Solution:
        """The offline stage, then the online one."""
        return self.model.factorize(self.medium).solve(self.inflow)

    def error(self, grid: int = 400) -> float:
        """The paper's extended l² error of the radiance, on the nodes of a `grid`² mesh."""
        if self.exact is None:
            raise InputError("Only example2 has an exact solution. Compare with a finer mesh.")
        axis = np.linspace(0, 1, grid + 1)
        points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        return float(
            np.linalg.norm(self.solve().radiance_at(points) - self.exact(points)) / (grid + 1)
        )

    def __repr__(self) -> str:
        return f"Example({self.model!r})"


def example1(
    cells: int = 100,
    directions: int = 16,
    *,
    eps: float = 0.01,
    refinements: int = 0,
    uniform: bool = False,
    seed: int = 0,
    engine: str = "nested",
) -> Example:
    """A slab with two thick intervals, whose mean free path is `eps`.

    The mesh has `cells` random or `uniform` cells, each halved `refinements` times. Radiance 1
    enters on the left. On the right the paper leaves the order open: here it is |μ|.
    """
    fixed = [0, 0.25, 0.3, 0.95, 1]
    if cells < 4 or (uniform and cells % 20):
        raise InputError(
            f"Got cells={cells}. The interfaces at {fixed[1:-1]} must be nodes: pass 4 or more, "
            "and a multiple of 20 for a uniform mesh."
        )
    random = np.r_[fixed, np.random.default_rng(seed).random(cells - 4)]
    mesh = Mesh.slab(np.linspace(0, 1, cells + 1) if uniform else np.sort(random))
    for _ in range(refinements):
        mesh = mesh.refine()
    roi = mesh.box(0.25, 0.3) | mesh.box(0.95, 1)
    square = mesh.average(lambda x: x**2)
    sigma_t, sigma_a = np.where(roi, square + 1, 1), np.where(roi, square + 0.5, mesh.centers[:, 0])
    return Example(
        Model(mesh, None, Directions.paper(directions, 1), engine=engine),
        Medium.from_scaled(sigma_t, sigma_a, np.where(roi, eps, 1)),
        lambda x, mu: np.where(x[..., 0] < 0.5, 1, abs(mu[..., 0])),
        roi,
    )


def example2(
    side: int = 20,
    directions: int = 24,
    *,
    eps: float = 1.0,
    distortion: str | None = None,
    degree: float = 0.8,
    **options: Any,
) -> Example:
    """A uniform square of `side`² cells, with an exact solution that has two boundary layers.

    `distortion` is "random" or "trapezoidal", and `degree` its size, as in `Mesh.rectangle`: nodes
    move by up to `degree` / 4 of a cell on a random mesh, and by `degree` on a trapezoidal one.
    `options` go to `Model`; `basis` and `matching` default to the paper's.
    """
    model = _square(side, directions, distortion, degree, options)
    medium = Medium.from_scaled(1, 0.5, eps)
    rule = Directions.paper(directions, 2)
    collision = (medium.mua + medium.mus) * np.eye(directions) - medium.mus * rule.weights
    terms = []
    for axis, rank in (((0.5, np.sqrt(0.75)), 0), ((1, 0), 1), ((0, 1), 1)):
        lengths, shapes = np.linalg.eig(-np.linalg.solve(collision, np.diag(rule.vectors @ axis)))
        chosen = np.argsort(-lengths.real)[rank]
        shape = shapes[:, chosen].real
        terms.append(
            (np.array(axis) / lengths[chosen].real, shape / shape[abs(shape).round(9).argmax()])
        )

    def exact(points: np.ndarray) -> np.ndarray:
        return np.sum([np.exp((points - 1) @ rate)[..., None] * shape for rate, shape in terms], 0)

    return Example(model, medium, lambda x, _: exact(x[..., 0, :]), exact=exact)


def example3(
    side: int = 40,
    directions: int = 24,
    *,
    eps: float = 1.0,
    eps_outside: float = 1e-4,
    distortion: str | None = None,
    degree: float = 0.8,
    **options: Any,
) -> Example:
    """Four small squares with mean free path `eps`, in a thick square of `side`² cells.

    The inflow is the cosine to the inward normal. Other arguments are as for `example2`.
    """
    if side % 10:
        raise InputError(f"Got side={side}. The four squares need a multiple of 10.")
    model = _square(side, directions, distortion, degree, options)
    # On a distorted mesh, the squares are the same cells as on the uniform one.
    x, y = np.isin((Mesh.rectangle((1, 1), 1 / side).centers * 10).astype(int), (2, 7)).T
    roi = x & y
    sigma_t = np.where(roi, 1, model.mesh.average(lambda x, y: 0.2 + x + y))
    sigma_a = np.where(roi, 0.5, model.mesh.average(lambda x, y: 0.1 + x**2 + y**2))

    def inflow(position: np.ndarray, direction: np.ndarray) -> np.ndarray:
        x, y = np.moveaxis(abs(position - 0.5), -1, 0)
        return abs(np.where(x > y, direction[..., 0], direction[..., 1]))

    return Example(
        model, Medium.from_scaled(sigma_t, sigma_a, np.where(roi, eps, eps_outside)), inflow, roi
    )


def _square(
    side: int, directions: int, distortion: str | None, degree: float, options: dict[str, Any]
) -> Model:
    mesh = Mesh.rectangle((1, 1), 1 / side, distortion=distortion, degree=degree)
    scheme: dict[str, Any] = {"basis": "xy", "matching": "midpoint"} | options
    return Model(mesh, None, Directions.paper(directions, 2), **scheme)

"""How close a reconstruction comes to a known truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.errors import InputError
from inverse.assumptions import MATERIAL
from inverse.result import Result
from inverse.unknowns.choices import Chromophores
from otrecon.support import UNITS, cell_values, image_of, pieces


@dataclass(frozen=True, repr=False)
class Scores:
    """Scores of one coefficient. A change is a difference from the background.

    A target is a connected piece of the true change, down to half of its peak. Each cell belongs
    to the nearest target, and counts as found if its change is at least half of the largest among
    that target's cells. Without a true change, all scores but the first are NaN.

    Attributes:
        relative_error: L2 norm of the error over that of the truth, on the whole body.
        position_error: mm from a target's centroid to that of what was found; the worst target.
        contrast: reconstructed over true change within the targets. 1 is perfect.
        contrast_to_noise: mean change in the targets less that outside, over the pooled standard
            deviation of both.
        dice: overlap of the targets and what was found, from 0 to 1.
    """

    relative_error: float
    position_error: float = np.nan
    contrast: float = np.nan
    contrast_to_noise: float = np.nan
    dice: float = np.nan

    def __repr__(self) -> str:
        return f"Scores({', '.join(f'{name}={value:.3g}' for name, value in vars(self).items())})"


def score(
    result: Result,
    truth: Medium | Chromophores | ArrayLike,
    *,
    truth_mesh: Mesh | None = None,
    background: Medium | Chromophores | ArrayLike | None = None,
    quantity: str | None = None,
) -> Scores:
    """Score a reconstruction, on the truth's mesh.

    Args:
        truth_mesh: the mesh of `truth` and `background`, if it is not the result's.
        background: the truth without its targets; by default the result's initial medium. With a
            `reference_medium` that is only a guess, and the default is the truth's median.
        quantity: "mua" (the default), or another of `result.quantities`. For a chromophore, "HbT"
            or "StO2", `truth` and `background` are `Chromophores`. For emitted light the yield or
            power is scored, and they are arrays; the default background is 0.
    """
    if not isinstance(result, Result):
        raise InputError(f"result is a {type(result).__name__}; expected what reconstruct returns.")
    mesh = truth_mesh or result.mesh
    quantity = quantity or result.settings.get("emission", "mua")
    true = true_values(result, truth, quantity, mesh)
    cells = _cells_at(result.mesh, mesh)
    image, base = (values[cells] for values in image_of(result, quantity))
    if background is not None:
        base = true_values(result, background, quantity, mesh, "background")
    else:
        base = background_of(result, true, base)
    volumes = mesh.volumes
    error = float(np.sqrt(volumes @ (image - true) ** 2 / (volumes @ true**2)))
    if (owners := targets(mesh, true, base)) is None:
        return Scores(error)

    # With the sign of its target's change, a fall scores as a rise does.
    owner, sign = owners[0], np.sign(owners[1])
    wanted, got = sign * (true - base), sign * (image - base)
    target, found = _above_half(wanted, owner), _above_half(got, owner)
    offsets = [
        _centroid(mesh, got * found * (owner == piece))
        - _centroid(mesh, wanted * target * (owner == piece))
        for piece in range(owner.max() + 1)
    ]
    return Scores(
        relative_error=error,
        position_error=float(np.linalg.norm(offsets, axis=1).max()),
        contrast=float((volumes * got)[target].sum() / (volumes * wanted)[target].sum()),
        contrast_to_noise=_contrast_to_noise(got, target, volumes),
        dice=float(2 * volumes[target & found].sum() / (volumes @ target + volumes @ found)),
    )


def true_values(
    result: Result, truth: object, quantity: str, mesh: Mesh, name: str = "truth"
) -> np.ndarray:
    """`(cells,)` on `mesh`. Coefficients are compared at the result's first wavelength."""
    found = result.chromophores
    if found is not None and isinstance(truth, Chromophores) and quantity in UNITS:
        own, other = found.wavelengths[0], truth.wavelengths[0]
        if own != other:
            raise InputError(
                f"The result's {quantity} is that at {own:g} nm, and the {name}'s at {other:g} nm. "
                "Give both the same wavelengths, in one order."
            )
    return cell_values(truth, quantity, mesh, name)


def background_of(result: Result, true: np.ndarray, start: np.ndarray) -> np.ndarray:
    """What targets stand out from: the `start`, unless that was a guess for an absolute image.

    Then it is the truth's median, and the truth itself where that differs only faintly.
    """
    if result.settings.get("reference_medium") is None:
        return start
    median = np.quantile(true, 0.5, method="lower")
    sizes = np.abs(true - median)
    return np.where(sizes < MATERIAL * sizes.max(), true, median)


def targets(mesh: Mesh, true: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """For each cell, the nearest piece of the true change and its signed peak. None without any."""
    change = np.where(np.abs(true - base) > 1e-9 * np.abs(true).max(), true - base, 0)
    if not change.any():
        return None
    owner = _nearest_piece(mesh, np.sign(change))
    peaks = np.zeros(owner.max() + 1)
    np.maximum.at(peaks, owner, np.abs(change))
    return owner, (peaks * np.sign(np.bincount(owner, change)))[owner]


def _cells_at(mesh: Mesh, other: Mesh) -> np.ndarray:
    """The cell of `mesh` at the centre of each cell of `other`."""
    if other is mesh:
        return np.arange(len(mesh.cells))
    cells = mesh.locate(other.centers) if other.dim == mesh.dim else np.full(len(other.cells), -1)
    outside = cells < 0
    if other.volumes[outside].sum() > 0.1 * other.volumes.sum():
        raise InputError(f"truth_mesh is {other}; expected the same body as the result's {mesh}.")
    # A finer mesh of a curved body reaches a little past a coarser one.
    cells[outside] = KDTree(mesh.centers).query(other.centers[outside])[1]
    return cells


def _nearest_piece(mesh: Mesh, signs: np.ndarray) -> np.ndarray:
    """Number the connected pieces of one nonzero sign, and give each cell the nearest."""
    nearest = KDTree(mesh.centers[signs != 0]).query(mesh.centers)[1]
    return np.unique(pieces(mesh, signs)[signs != 0], return_inverse=True)[1][nearest]


def _above_half(change: np.ndarray, owner: np.ndarray) -> np.ndarray:
    peaks = np.zeros(owner.max() + 1)
    np.maximum.at(peaks, owner, change)
    return (change > 0) & (change >= peaks[owner] / 2)


def _centroid(mesh: Mesh, density: np.ndarray) -> np.ndarray:
    if not density.any():
        return np.full(mesh.dim, np.nan)
    return np.average(mesh.centers, axis=0, weights=density * mesh.volumes)


def _contrast_to_noise(change: np.ndarray, target: np.ndarray, volumes: np.ndarray) -> float:
    if target.all():
        return np.nan
    inside, outside = (np.average(change, weights=volumes * part) for part in (target, ~target))
    variance = np.average((change - np.where(target, inside, outside)) ** 2, weights=volumes)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((inside - outside) / np.sqrt(variance))

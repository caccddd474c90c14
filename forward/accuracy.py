"""An estimate of a model's own discretisation error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forward.medium import Medium
from forward.model import DerivedModel, Model
from forward.support.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class DiscretisationError:
    """How far each reading moves, relative to its refined value, `(sources, detectors)`.

    `cells` is for halving every cell of the solver's, and `directions` for doubling their number.
    For modulated light a move of 0.01 is 1% in amplitude or 0.57 degrees in phase.
    """

    cells: np.ndarray
    directions: np.ndarray

    def __repr__(self) -> str:
        moves = (
            f"{name}: {np.sqrt(np.mean(move**2)):.2%} rms, {move.max():.2%} at most"
            for name, move in vars(self).items()
        )
        return f"DiscretisationError({'; '.join(moves)})"


def discretisation_error(model: Model, medium: Medium) -> DiscretisationError:
    """Refine the solver's cells and directions in turn, and report how much the readings move.

    The outline and the medium stay as they are on `model.mesh`, so the error of drawing them on
    that mesh is not included. It costs about fifteen solves.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a Model, got a {type(model).__name__}. For emitted light, pass its "
            "model with each of its media."
        )
    model.settings.require_probe()
    nested = model if model.engine == "nested" else model.replace(engine="nested")
    finer = DerivedModel(nested.solver.refined(model.optics(medium)), model.report)
    finer.prepare(medium)  # refuse what will not fit before any solve
    solution = model.solve(medium)
    denser = nested.replace(directions=2 * len(solution.directions))
    denser.prepare(medium)
    moves = []
    for better in (np.asarray(finer(medium)), np.asarray(denser(medium))):
        change = abs(solution.readings - better)
        moves.append(change / np.maximum(abs(better), np.finfo(float).tiny))
    return DiscretisationError(*moves)

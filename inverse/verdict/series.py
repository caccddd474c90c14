"""The doubts that only a series has."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from inverse.assumptions import MOST_LINEAR, NEGLIGIBLE, SIGNIFICANT
from inverse.evidence.frames import condensed
from inverse.evidence.terms import Covariance
from inverse.linear.whitening import Whitening
from inverse.problem.linearized import Linearized


def too_large(largest: np.ndarray) -> str | None:
    """The `largest` relative changes `(size,)` are beyond a linear image."""
    if largest.max() <= MOST_LINEAR:
        return None
    return (
        f"Changes reach {largest.max():.0%}, which is too much for a linear image. Check units and "
        "the reference, or call reconstruct on single frames."
    )


def set_aside(
    linear: Linearized, covariance: Covariance, y: np.ndarray, explained: np.ndarray
) -> str | None:
    """The frames y `(rows, times)` clearly change, and the image `explained` next to none of it.

    That is the strongest image's effect. A jolt in a few frames is no such change, and neither is
    what the user asked to have fitted apart.
    """
    errors = linear.problem.errors
    asked = covariance.patterns[:, np.isin(covariance.owners, errors.announced)]
    free = np.hstack([linear.free, asked])
    plain = Whitening.of(errors.noise_alone(covariance).scatter ** -0.5, free)
    size = np.quantile(np.linalg.norm(plain(y), axis=0), 1 - NEGLIGIBLE)
    if np.linalg.norm(plain(explained)) >= NEGLIGIBLE * size:
        return None
    causes = [name for name in dict.fromkeys(covariance.owners) if name not in errors.announced]
    if not causes and not _varies(plain(y)):
        return None
    return (
        f"Nearly all of the change was put down to {', and '.join(causes) or 'noise'}, not to the "
        "image. Do not trust its size: try another region, noise or beta."
    )


def _varies(white: np.ndarray) -> bool:
    """Whether some course in time stands out. What all frames share may be the reference's noise.

    Noise alone has no singular value much beyond √rows + √times (Davidson and Szarek, 2001).
    """
    rows, times = white.shape
    strongest = linalg.svdvals(condensed(white - white.mean(axis=1, keepdims=True)))[0]
    return bool(strongest > 1 + (np.sqrt(rows) + np.sqrt(SIGNIFICANT)) / np.sqrt(times))

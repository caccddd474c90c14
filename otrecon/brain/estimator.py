"""The linear map from the channels' changes to the cortex's, with the scalp's taken out.

Changes in optical density are a sum of terms, as in docs/statistics.md: smooth fields in the cortex
and in the tissue above it, the optodes' couplings, the model's error, and noise. With P the paths,
K the covariance of the cortex's field and C that of all terms together, the image is K Pᵀ C⁻¹ y.

All wavelengths share the variances. Their images are then blurred alike, and HbO does not leak
into HbR.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from forward.support.errors import InputError
from inverse.assumptions import SUPERFICIAL_SCALES
from inverse.data.errors import UNANNOUNCED
from inverse.evidence.frames import condensed
from inverse.evidence.terms import Belief, Term
from inverse.evidence.variances import likeliest
from inverse.problem.superficial import bumps
from otrecon.brain.cap import Cap

# In mm of path per mm³ of cortex. There, 5 µM of HbO in 1 cm³ changes a reading by about 0.1%.
# A cap that hardly reaches so much is taken to see down to a quarter of its best.
_SEEN = 1e-3
# A pair with less than this share of its path in the cortex reads only the scalp.
_LEAST_SHARE = 0.01
# Changes in the cortex are taken to be smooth over so many mm.
_SCALE = 6.0
# Another head's paths are wrong by at least this share of a change, pair by pair.
_MODEL_ERROR = 0.05
# The cortex's loudest pattern counts as at least this much of all else there, in variance. A
# recording without a response then still gives an image to test.
_LEAST_SIGNAL = 3.0
# Scalp and cortex differ only between separations that differ by this factor.
_SPREAD = 2.0
# A term's patterns that are fainter than this share of its loudest have no say in the variances.
_FAINT = 1e-5


@dataclass(frozen=True, eq=False)
class Noise:
    """The variances `(pairs,)` of the mean response: what each pair has on its `own`, and `all`."""

    own: np.ndarray
    all: np.ndarray

    @classmethod
    def of(cls, densities: np.ndarray, trials: float) -> "Noise":
        """From the whole recording `(wavelengths, pairs, times)`, whatever its onsets.

        Pulse, pressure and the task itself are a few patterns that many pairs share. What they
        leave is the pair's own, as in factor analysis.
        """
        series = densities - densities.mean(axis=2, keepdims=True)
        series = series.swapaxes(0, 1).reshape(densities.shape[1], -1)
        whole = own = _floored(np.mean(series**2, axis=1))
        shared = min(min(series.shape) // 5, 10)
        for _ in range(3 if shared else 0):
            white = series / np.sqrt(own)[:, None]
            count = len(white)
            patterns = linalg.eigh(white @ white.T, subset_by_index=(count - shared, count - 1))[1]
            left = white - patterns @ (patterns.T @ white)
            spare = np.maximum(1 - np.sum(patterns**2, axis=1), 0.05)
            own = _floored(own * np.mean(left**2, axis=1) / spare)
        return cls(own / trials, whole / trials)


def _floored(variances: np.ndarray) -> np.ndarray:
    """No pair is believed to be much quieter than most, or it would rule the image."""
    return np.maximum(variances, np.median(variances) / 30) + 1e-14


def tells_scalp_apart(separations: np.ndarray) -> bool:
    """Whether some pairs are short enough to see the scalp, and little else."""
    return bool(separations.max() >= _SPREAD * separations.min())


@dataclass(frozen=True, eq=False)
class Estimator:
    """Attributes:
    cells: the indices of the cortex's cells that are imaged.
    sensitivity: `(all cells,)`, from 0 to 1, and a half at the edge of what the cap sees.
    to_cortex: `(wavelengths, cells, pairs)`, from optical density to μa in 1/mm.
    to_scalp: `(wavelengths, pairs)`, likewise to the mean change of the scalp under the cap.
    precision: `(wavelengths, pairs, pairs)`, C⁻¹.
    scatter: `(pairs,)`, the variance that no term's patterns explain.
    variance: that of the cortex's field, in 1/mm².
    """

    cells: np.ndarray
    sensitivity: np.ndarray
    to_cortex: np.ndarray
    to_scalp: np.ndarray
    precision: np.ndarray
    scatter: np.ndarray
    variance: float

    @classmethod
    def of(
        cls, cap: Cap, used: np.ndarray, y: np.ndarray, noise: Noise, scalp: bool
    ) -> "Estimator":
        """For the `used` pairs, with the variances that y `(wavelengths, pairs, any)` shows."""
        paths = [each[used] for each in cap.paths]
        mean = cap.mean_paths[used]
        density = mean.max(axis=0).toarray().ravel() / cap.mesh.volumes
        density = np.maximum(density, 0) * cap.cortex
        if np.max(mean @ cap.cortex / mean.sum(axis=1)) < _LEAST_SHARE:
            raise InputError(
                f"None of the {used.sum()} pairs that remain, of up to "
                f"{cap.separations[used].max():.0f} mm, sees the cortex. That takes about 20 mm."
            )
        edge = min(_SEEN, density.max() / 4)
        cells = np.flatnonzero(density > edge / 10)
        field = bumps(cap.mesh.centers[cells], _SCALE)
        cortex = np.array([each[:, cells].toarray() @ field for each in paths])
        # Each wavelength's cortex is made as loud as the others', so that none is shrunk more.
        loudness = np.sum(cortex**2 / noise.own[:, None], axis=(1, 2))
        shares = loudness.mean() / loudness

        above = _above(cap, used, paths) if scalp else []
        couplings = _couplings(cap, used)
        squares = np.mean(y**2, axis=(0, 2))
        scatters = [noise.own, noise.all, (squares + squares.mean()) / 2]
        variances = _variances(y, scatters, [cortex, *above, couplings[None]])
        scatter = variances[: len(scatters)] @ scatters
        found, *broad, coupling = variances[len(scatters) :]

        shared = np.diag(scatter) + coupling * couplings @ couplings.T
        outer = np.zeros((len(paths), *shared.shape))
        for variance, columns in zip(broad, above, strict=True):
            outer += variance * columns @ columns.mT
        signal = shares[:, None, None] * cortex @ cortex.mT
        last = (len(shared) - 1,) * 2
        loudest = linalg.eigvalsh(signal.mean(0), shared + outer.mean(0), subset_by_index=last)
        found = max(found, _LEAST_SIGNAL / loudest.item())
        precision = np.linalg.inv(shared + outer + found * signal)
        amounts = found * shares[:, None, None] * cortex.mT @ precision

        sensitivity = density**2 / (density**2 + edge**2)
        in_scalp = np.array([each[:, cap.scalp].sum() for each in paths])
        to_scalp = (outer @ precision).sum(axis=1) / np.maximum(in_scalp, 1e-9)[:, None]
        to_cortex = np.array([field @ each for each in amounts])
        return cls(cells, sensitivity, to_cortex, to_scalp, precision, scatter, float(found))

    def misfit(self, y: np.ndarray) -> np.ndarray:
        """`(times,)`, the mean square of what all terms leave of y, in units of the scatter."""
        return np.mean((self.precision @ y) ** 2 * self.scatter[:, None], axis=(0, 1))


def _above(cap: Cap, used: np.ndarray, paths: list) -> list[np.ndarray]:
    """The patterns `(wavelengths, pairs, count)` of fields in the scalp, and down into the skull.

    Without short pairs only the broadest is taken out, since any other could be the cortex.
    """
    is_told = tells_scalp_apart(cap.separations[used])
    layers = [cap.scalp, cap.scalp | cap.skull] if is_told else [cap.scalp]
    patterns = []
    for layer in filter(np.any, layers):
        within = [each[:, layer].toarray() for each in paths]
        for scale in SUPERFICIAL_SCALES if is_told else SUPERFICIAL_SCALES[-1:]:
            field = bumps(cap.mesh.centers[layer], scale)
            patterns.append(np.array([each @ field for each in within]))
    return patterns


def _couplings(cap: Cap, used: np.ndarray) -> np.ndarray:
    """`(pairs, optodes)`. A fibre that moves changes all its pairs alike."""
    sources, detectors = cap.pairs[used].T
    counts = len(cap.probe.sources), len(cap.probe.detectors)
    return np.hstack([np.eye(counts[0])[sources], np.eye(counts[1])[detectors]])


def _variances(y: np.ndarray, scatters: list[np.ndarray], patterns: list[np.ndarray]) -> np.ndarray:
    """The likeliest: of the own noise, all noise and the model's error, then of each pattern."""
    unit = np.sqrt(scatters[0])[:, None]
    beliefs = [Belief(least=0.05, doubt=3.0), UNANNOUNCED, Belief(least=_MODEL_ERROR**2, most=1.0)]
    terms = [
        Term.scattered("scatter", scatter / scatters[0], belief)
        for scatter, belief in zip(scatters, beliefs, strict=True)
    ]
    for columns in patterns:
        white = columns.mean(axis=0) / unit
        powers, axes = linalg.eigh(white @ white.T, driver="evd")
        heard = powers > _FAINT * powers[-1]
        terms.append(Term.shared("field", axes[:, heard] * np.sqrt(powers[heard]), Belief()))
    return likeliest(terms, condensed(np.hstack(list(y)) / unit)).variances

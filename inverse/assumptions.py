"""What a reconstruction assumes, and why. `docs/statistics.md` has the model that they serve.

Every number that shapes an image or decides what the user is told stands here. Limits on
iterations and memory change neither, and stand beside their loops.
"""

# Noise

# The unit of a noise that is not stated, and what its estimate leans to when readings are few.
NOMINAL_NOISE = 0.01
# The factor by which the true noise may well differ from a stated level, or from the nominal one.
STATED_NOISE_DOUBT = 2.0
NOMINAL_NOISE_DOUBT = 10.0
# The factor by which one instrument's levels differ: between wavelengths, or amplitude and phase.
NOISE_KINSHIP = 1.5
# No instrument is quieter, and exact data need finite weights.
LEAST_NOISE = 1e-5
# Standard deviations at which a robust misfit halves a reading's weight. Noise rarely gets there.
OUTLIER = 4.0
# The share of a pair's highest gate down to which the logarithm of a modelled gate is accurate.
FAINTEST_GATE = 1e-3
# Of times of flight, taken as those of t exp(-t). They give the shot noise of a pulse's moments.
SKEWNESS = 2**0.5
KURTOSIS = 6.0
# Interpolation between lags gives g2 to about this, so no curve counts as quieter.
LEAST_G2_NOISE = 1e-4

# Errors of the model

# Cells give the change of a reading to about this share of it, on meshes that resolve the light.
# Most of that error looks like an image, so no residual shows it. Chasing it grows spikes.
CELL_ERROR = 0.02
# A pair this many cells apart may be misread by as much as it reads. The error falls about as the
# cube of the distance, which keeps it from passing for the noise of far pairs.
UNRESOLVED_CELLS = 2.0
# The optodes' terms are first-order and smooth, and miss about this share of the real errors.
PATTERN_ERROR = 0.15
# An error that nobody announced has the prior density 1 / variance on its log variance. In
# -2 log evidence that costs as much as this many degrees of freedom, so chance alone feeds none.
RELUCTANCE = 2.0
# How far, in mm, an optode whose position is fitted has moved, until the data say otherwise.
NOMINAL_SHIFT = 1.0
# The sizes in mm of the scalp's changes: a vessel's territory, a muscle's, and the whole head.
SUPERFICIAL_SCALES = (8.0, 20.0, 80.0)
# The share to which a table of stripes' reflectance follows the model.
TABLE_ERROR = 0.002

# Priors

# In mm²/s, the flow of tissue at rest, from which a fit looks for its start.
NOMINAL_FLOW = 1e-6
# In 1/mm, the values that maps from stripes can take.
MAPPED_MUA = (1e-5, 3.0)
MAPPED_MUSP = (0.05, 20.0)
# The default `length` of a regulariser, over the rms distance from source to detector.
PRIOR_LENGTH = {"smoothness": 1 / 3, "tv": 1 / 20}
# The radius of the smallest detail that a probe shows, over that distance, and in cells.
DETAIL_BY_SPAN = 1 / 8
DETAIL_BY_CELL = 1.5
# A prior's weight follows the sensitivity down to this share of its typical value. Further down,
# changes would cost nothing where nothing can be seen.
LEAST_WEIGHT = 0.1
# Total variation is quadratic below this share of the uniform change that is as loud as the data.
ROUNDING = 0.05
# A background is seldom known well, so a uniform change costs only as much as the same change in
# this share of the body.
UNIFORM_SHARE = 0.03
# Linearised light fits almost any error with wild enough contrasts, and real light does not. So a
# change of order one throughout must cost at least this much misfit.
LEAST_COST = 8.0
# The evidence sees total variation through a Gaussian that is fitted to the image itself, and so
# finds too much freedom in it. This factor on β was chosen on the suite of random problems.
CAUTION = 3.0
# For error bars, the standard deviation of a cell before the data come, over the image's strongest
# spot with its blur undone. It was chosen on the same suite, with cells of several sizes.
SPOT_SPREAD = 1.25
# A weight that leaves a few parameters to the data alone.
FAINT_PRIOR = 1e-9

# Settling

# A change of log β, or of a log variance, that no image shows.
SETTLED = 0.1
# The relative change of the outside that a first-order correction follows, to about 0.1% of a
# reading. Within it, Case II serves on.
OUTSIDE_DRIFT = 0.02
# The share of the noise's variance below which the part of a Jacobian that is left out is harmless.
LEFT_OUT = 0.1

# Doubts

# Twice the log Bayes factor, or a χ², above which something is taken as real: 4σ.
SIGNIFICANT = 16.0
# The share of the largest change from which another one counts.
MATERIAL = 0.3
# Stated levels are rough: the data may show this many times as much without remark.
ROUGHLY_STATED = 1.3
# The relative noise beyond which logarithms of readings, and so images, mean little. A few
# parameters bear twice as much.
MOST_NOISE = 0.25
# In degrees. Uneven couplings excuse a large residual in amplitude, but hardly shift the phase.
MOST_PHASE_NOISE = 6.0
# Noise that is shared between neighbouring lags makes a curve look smoother than it is, but not by
# this factor.
MOST_OVER_ROUGHNESS = 5.0
# The mean squared residual of a fit that explains its data, over the variance of the noise that
# linearised light left. On the suite of random problems, good images stay near 1.
MOST_MISFIT = 2.0
# The relative change up to which a linear image is of use.
MOST_LINEAR = 1.0
# A share that is as good as nothing: of the loudest pattern, of a change, or of an effect.
NEGLIGIBLE = 0.1

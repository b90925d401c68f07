"""The empirical terms in the error of a coherence ratio C, their effect on C, and when its draws may stop.

    variance of ln C = V + noise of the population weight's draws + variances of ln Z_1 and ln Z_2 + U
    reported C       = estimated C x exp(-min(V, 1) / 2)

V is the sum of the mixtures' sampling noise, the noise of the draws for the second spin and the phase, and
three empirical terms: `misfit_variance`, `phase_variance` and `coupling_variance`.

The second line corrects for Eddington bias. Through it the empirical constants change C itself, and not only
its error: they lower it by up to 0.22 dex. The two misfits were tuned on the catalogs with known answers
in docs/evidence/accuracy.md, so the coverage of the errors there is no independent test.

U is for what the estimate leaves out: part of precession and higher modes, and `missed_peak_variance`.
The estimate is the mean of C over what is left out, and not C plus a noise. So U causes no Eddington bias,
and does not lower C.

Draws are added until their noise is below that of the fits, which falls from 0.15 dex or more at C = 10 to
0.03 dex for the best pairs. They stop sooner at the pair's own `tolerated_variance`. The stopping rules take
as `coherence` the present estimate of C times the pair's effort factor, and as `variance` the relative
variance of the mean of `count` draws.

An event's fit is the set of Gaussian mixtures that summarises its posterior samples. alpha and beta are the
fractions of the unlensed and of the lensed sources that are detected.
"""

import numpy as np

from lensscan.compilation import routine
from lensscan.model.numerics import DAY
from lensscan.statistics.kernels.lanes import WIDTH

# The misfit of an overlap's logarithm is MISFIT chi^4, since a density first departs from a Gaussian at the
# fourth order. The size was tuned until about 70% of the simulated pairs with exact answers lay within their
# errors. For each overlap, it lowers C by 0.035 dex at chi^2 = 10, and by the full 0.22 dex from chi^2 = 16.
MISFIT = 0.004
# These are the misfits of ln(phase factor) at C = STRONG and at C = WEAK. They were set to its scatter about
# the strain's value, on the catalog of 80 aligned-spin signals. They lower C by 0.002 and by 0.014 dex.
STRONG_PHASE_MISFIT, WEAK_PHASE_MISFIT = 0.1, 0.25
# This is the measured scatter of ln(coupling factor) where that factor should be one. Which events it was
# measured on is not recorded. It lowers C by 0.001 dex.
COUPLING_NOISE = 0.08
# The coupling factor's own logarithm counts as this many sigma of its error. That is a judgement. It lowers C
# by 0.012 dex for a factor of 2 or 1/2, and by the full 0.22 dex beyond 20 or 1/20.
COUPLING_SIGMAS = 3
LARGEST_EDDINGTON_VARIANCE = 1.0  # a choice: larger errors are far from the log-normal ones that are assumed

# The remaining values are choices, which trade noise against time. docs/evidence/speed.md has how far the
# values move if every pair gets the most effort.
FEWEST_DRAWS, SOME_DRAWS, MANY_DRAWS = 2 * WIDTH, 128, 512
MOST_FACTOR_DRAWS = 1024  # for the second spin, and for the phase
LARGE_FACTOR = 10.0  # about the phase factor of a lensed pair at its best draws
# These are levels of C. For today's detectors alpha^2 / beta is about 1 / 300, so the Bayes factor nears one
# at MODERATE.
NEGLIGIBLE, WEAK, MODERATE, STRONG = 1.0, 10.0, 150.0, 1e4
NEARLY_STRONG = STRONG / 2  # the same level before the phase factor, which about doubles a lensed pair's C
WORTH_SHARING = 1.0  # below this C, the coupling, the second spin and the phase are left out
# The draws stop at these relative errors: below WEAK, below MODERATE, below NEARLY_STRONG, and above it.
NOISE_BELOW_WEAK, NOISE_BELOW_MODERATE, NOISE_BELOW_STRONG, NOISE_IF_STRONG = 0.4, 0.2, 0.07, 0.03
# Draws in the tails are so many sigma nearer, and so many times wider. They then cover 1 to 5 sigma.
TAIL_SHIFT, TAIL_STRETCH = 2.5, 1.5
LEAST_EFFECTIVE_FRACTION = 0.02  # of plain draws; with less, the integral lies beyond about 2 sigma
PHASE_NOISE = 0.6  # the phase factor's draws stop at this fraction of its misfit
NEUTRAL_DELAY = 20 * DAY  # about where the time-delay factor of a run of two years falls to 1
# Draws may stop once their variance is this fraction of that of the pair's own fits. They were chosen among
# 1/4, 1/2 and 1, so that the errors against known answers in docs/evidence/accuracy.md stay within their
# noise.
TOLERATED, TOLERATED_OF_PHASE = 0.25, 1.0
# By C alone, about one pair of unrelated O4 events in a thousand exceeds the first level. As many exceed the
# second level in C x NEUTRAL_DELAY / delay, which orders them about as their odds do.
LEADING, LEADING_BY_ODDS = 2 * STRONG, NEARLY_STRONG
MOST_EFFORT = STRONG / WEAK  # the largest effort factor, which gives a weak pair the draws of a strong one


@routine
def relative_variance(summed: float, squares: float, count: int) -> float:
    """Return the relative variance of the mean of `count` draws, from their sum and their sum of squares.

    It is 1 / (effective sample size) - 1 / count, or 1 if every draw is zero.
    """
    return max(squares / summed**2 - 1 / count, 0.0) if summed > 0 else 1.0


@routine
def delay_effort_factor(delay: float) -> float:
    """Return the factor by which C is multiplied in the stopping rules, for a delay in seconds.

    The odds fall about as 1 / delay, so a pair with a short delay can matter at a lower C.
    """
    return min(max(NEUTRAL_DELAY / max(abs(delay), 1.0), 1.0), MOST_EFFORT)


@routine
def tolerated_variance(variance: float, coherence: float, delay: float) -> float:
    """Return the relative variance at which a pair's draws may stop in any case.

    That is `variance`, or zero for a pair that could lead a ranking by C, by the Bayes factor or by the odds.
    Here `coherence` is C without the delay's effort factor.
    """
    could_lead = coherence > LEADING or coherence * NEUTRAL_DELAY > LEADING_BY_ODDS * abs(delay)
    return 0.0 if could_lead else variance


@routine
def _is_tolerated(count: int, variance: float, tolerated: float) -> bool:
    """Return whether a factor's variance is tolerated. That of only a few draws cannot be trusted."""
    return variance < tolerated and count >= 2 * FEWEST_DRAWS


@routine
def enough_draws(count: int, ceiling: float, coherence: float, variance: float, tolerated: float) -> bool:
    """Return whether the draws of the population weight may stop.

    `ceiling` is an upper bound on `coherence`. One more draw at that bound allows for a peak that the draws
    so far may have missed.
    """
    optimistic = coherence + ceiling / count
    if optimistic < NEGLIGIBLE or (coherence < WEAK and variance < NOISE_BELOW_WEAK**2):
        return True
    if optimistic < WEAK or (variance < tolerated and count >= SOME_DRAWS):  # W has heavy tails
        return count >= SOME_DRAWS
    if coherence < MODERATE:
        return variance < NOISE_BELOW_MODERATE**2 or count >= MANY_DRAWS
    if coherence < NEARLY_STRONG:
        return count >= SOME_DRAWS and variance < NOISE_BELOW_STRONG**2
    return count >= MANY_DRAWS and variance < NOISE_IF_STRONG**2


@routine
def may_lie_in_tails(ceiling: float, variance: float, count: int) -> bool:
    """Return whether a pair could matter although its `count` draws found few or no sources of the model.

    That is so for events near the model's largest distance, whose lensed sources lie in their nearer tails.
    A few weak finds among many draws can have a small variance, and still miss most of the integral.
    """
    are_few = variance > NOISE_BELOW_WEAK**2 or variance * count > 1 / LEAST_EFFECTIVE_FRACTION
    return are_few and ceiling / MANY_DRAWS > WEAK


@routine
def enough_factor_draws(count: int, coherence: float, variance: float, tolerated: float) -> bool:
    """Return whether the draws for the factor of the second spin, which is bounded, may stop."""
    if coherence < WEAK or count >= MOST_FACTOR_DRAWS or _is_tolerated(count, variance, tolerated):
        return True
    if coherence < MODERATE:
        return variance < NOISE_BELOW_MODERATE**2
    noise = NOISE_BELOW_STRONG if coherence < NEARLY_STRONG else NOISE_IF_STRONG
    return count >= SOME_DRAWS and variance < noise**2


@routine
def misfit_variance(chi_squared: float) -> float:
    """Return the variance of an overlap's logarithm that comes from the mixtures' misfit in their tails.

    `chi_squared` is the mean over pairs of components, each weighted by its part of the overlap.
    """
    return (MISFIT * chi_squared**2) ** 2


@routine
def phase_variance(coherence: float) -> float:
    """Return the variance of ln(phase factor) that comes from the misfit of the phases' distributions.

    Weak pairs meet in the tails of their posteriors, where few samples constrain those distributions. So the
    misfit is interpolated in ln C, from WEAK to STRONG.
    """
    weakness = min(max(np.log(STRONG / coherence) / np.log(STRONG / WEAK), 0.0), 1.0)
    return (STRONG_PHASE_MISFIT + (WEAK_PHASE_MISFIT - STRONG_PHASE_MISFIT) * weakness) ** 2


@routine
def enough_phase_draws(
    count: int, coherence: float, factor: float, variance: float, tolerated: float
) -> bool:
    """Return whether the draws of the phase factor may stop, given its present estimate `factor`.

    A factor that looks small may have missed its peak. One more draw of LARGE_FACTOR allows for that.
    """
    optimistic = coherence * (factor + LARGE_FACTOR / count)
    if optimistic < WEAK or count >= MOST_FACTOR_DRAWS or _is_tolerated(count, variance, tolerated):
        return True
    noise = NOISE_BELOW_WEAK**2 if optimistic < 3 * WEAK else PHASE_NOISE**2 * phase_variance(optimistic)
    return variance < noise and (optimistic < MODERATE or count >= 4 * WIDTH)


@routine
def missed_peak_variance(count: int, factor: float) -> float:
    """Return the variance of ln(phase factor) from a peak that `count` draws may have missed.

    Their own scatter cannot show such a peak. One sigma is the change that one draw of LARGE_FACTOR makes.
    """
    return np.log1p(LARGE_FACTOR / (count * factor)) ** 2


@routine
def eddington_factor(variance: float) -> float:
    """Return the factor that corrects C for Eddington bias, given the variance of ln C.

    The number of unrelated pairs above C falls as 1 / C, so noise lifts more pairs to a value than it lowers
    to it. For that slope, the mean true C at a measured one is lower by exp(-variance / 2) (Eddington 1913).
    """
    return np.exp(-min(variance, LARGEST_EDDINGTON_VARIANCE) / 2)


@routine
def coupling_variance(factor: float) -> float:
    """Return the variance that a coupling factor of this size adds to ln C."""
    return COUPLING_NOISE**2 + (np.log(factor) / COUPLING_SIGMAS) ** 2

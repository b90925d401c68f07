"""Fit Gaussian mixtures to an event's weighted samples, by maximising the likelihood

    sum over samples i of weight_i ln(sum over components k of w_k N(x_i; m_k, C_k)).

The weights that a fit takes must add up to the effective number of samples, because each covariance is
regularised by one pseudo-count. `coordinates` defines x, and `kernels.expectation` has the compiled loops.

The extrinsic mixture is fitted in sky position and inclination alone. Further coordinates are then added by a
linear regression within each of its components.
"""

from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import Array, effective_count, systematic_draws, weighted_moments
from lensscan.statistics.coordinates import RADIAL_WIDTH
from lensscan.statistics.kernels.expectation import BLOCK, choose_seeds, expectation_maximisation, workspace
from lensscan.statistics.mixture import Mixture

# These are the least widths of a component. Narrower ones would be lost to single precision, and a parameter
# that an analysis fixed would make a covariance singular.
NARROWEST_SKY = 1.5e-4  # rad; its variance is 1e-6 of the radial one
_NARROWEST_INTRINSIC = np.array([2e-6, 1e-3, 1e-3, 1e-3])
_NARROWEST_SCORE = 0.01  # of the inclination
_NARROWEST_LOG_DISTANCE = 0.002
# The early rounds each take a batch with so many samples for every component, and keep this fraction of the
# earlier moments. One round on all the samples follows. On held-out samples of simulated events, that fits
# as well as 16 rounds on all of them, to 0.01 in the mean log density.
_EARLY_ROUNDS, _BATCH_PER_COMPONENT, _MEMORY = 30, 12, 0.5
# The following values are choices, which trade the detail of a fit against its noise.
_SAMPLES_PER_COMPONENT = 50
_SEED_SAMPLES = 16 * BLOCK  # the seeds are chosen among this many
_SKY_SCALE_SEEDS = 8  # the number of patches whose size sets the scale of a sky posterior
_COUPLING_SIGMA = 2  # the threshold of `with_intrinsic`, which a few percent of uncoupled events pass
_COUPLING_PSEUDO_COUNTS = 5  # they pull each component's correlations toward zero


def component_count(effective_samples: float, most: int) -> int:
    """Return how many components so many samples can support, from 2 up to `most`."""
    return int(min(max(effective_samples / _SAMPLES_PER_COMPONENT, 2), most))


def component_samples(mixture: Mixture, effective_samples: float) -> Array:
    """Return the effective number of samples in each component, plus one pseudo-count."""
    return np.exp(mixture.log_weights) * effective_samples + 1


def fit_intrinsic(points: Array, weight: Array, count: int, dimensions: int = 3) -> Mixture:
    """Return a mixture of `count` components in masses and spins, fitted to `points` [coordinate, sample].

    The mixture has `dimensions` coordinates, at most four. Any that `points` lacks are the last ones, and are
    standard normal.
    """
    size = len(points)
    centre, factor, white = _whiten(points, weight, dimensions)
    samples = _pack(white, weight)
    early = _interleaved(samples, weight)
    means, square = choose_seeds(early[:, :_SEED_SAMPLES].copy(), count, 0.0)
    given = np.arange(4) < size
    fitted, _ = _fit(
        samples, early, means, 0.0, spread=given * square / size, floor=np.where(given, 1e-4, 1.0)
    )
    return Mixture(
        fitted.log_weights,
        fitted.means[:, :dimensions] @ factor.T + centre,
        factor @ fitted.covariances[:, :dimensions, :dimensions] @ factor.T,
    )


def fit_sky(vectors: Array, weight: Array, count: int) -> Mixture:
    """Return a mixture of `count` components in space, fitted to the sky's unit `vectors` [3, sample]."""
    fitted, _ = _fit_on_sky(_pack(vectors, weight), weight, count, inclination=False, memberships=False)
    return Mixture(fitted.log_weights, fitted.means[:, :3], fitted.covariances[:, :3, :3])


class ExtrinsicFit(NamedTuple):
    """A mixture in sky position and the inclination's score u, with the samples that it was fitted to."""

    mixture: Mixture
    points: Array  # [x, y, z or u, sample]
    memberships: Array  # float32 [component, sample]: the sample's weight times the responsibility

    def extend(self, columns: Array, prior_covariance: Array, pseudo_counts: float) -> Mixture:
        """Return the mixture with further coordinates, which are linear in sky and u within each component.

        `columns` [coordinate, sample] must have a mean of zero. Each component also gains `pseudo_counts`
        samples in which the new coordinates have `prior_covariance` and are independent of the old ones.
        """
        size, (log_weights, means, covariances) = len(columns), self.mixture
        columns = columns.astype(np.float32)
        everything = np.vstack([np.ones(columns.shape[1], np.float32), self.points, columns])
        products = np.ones((1 + size * len(everything), columns.shape[1]), np.float32)
        np.multiply(columns[:, None], everything, out=products[1:].reshape(size, len(everything), -1))
        # Single precision leaves an error of about 0.002 in a correlation with the narrowest sky.
        totals = (self.memberships @ products.T).astype(float)
        counts, sums = totals[:, :1, None] + 1e-12, totals[:, 1:].reshape(len(means), size, -1)
        new_means = sums[:, :, :1] / counts
        means = np.hstack([means, new_means[:, :, 0]])
        rows = sums[:, :, 1:] - counts * new_means * means[:, None]
        rows[:, :, 4:] += pseudo_counts * prior_covariance
        rows /= counts + pseudo_counts
        covariances = _padded(covariances, size + 4)
        covariances[:, 4:], covariances[:, :, 4:] = rows, rows.swapaxes(1, 2)
        return Mixture(log_weights, means, covariances)


def fit_extrinsic(vectors: Array, u: Array | None, weight: Array, count: int) -> ExtrinsicFit:
    """Fit `count` components to the sky's unit `vectors` [3, sample] and the inclination's score `u`.

    If `u` is None, that coordinate is standard normal.
    """
    samples = _pack(vectors if u is None else np.vstack([vectors, u]), weight)
    fitted, memberships = _fit_on_sky(samples, weight, count, inclination=u is not None, memberships=True)
    return ExtrinsicFit(fitted, samples[:4, : weight.size], memberships[:, : weight.size])


def with_distance(fit: ExtrinsicFit, distance: Array, weight: Array) -> Mixture:
    """Return the extrinsic mixture with `distance` [sample] as a fifth coordinate.

    `distance` is ln d less its trends, and `weight` adds up to one. The pseudo-count has a quarter of the
    variance of all the samples.
    """
    centre = distance @ weight
    mixture = fit.extend((distance - centre)[None], (distance - centre) ** 2 @ weight / 4, 1)
    mixture.means[:, 4] += centre
    mixture.covariances[:, 4, 4] += _NARROWEST_LOG_DISTANCE**2
    return mixture


def with_intrinsic(fit: ExtrinsicFit, points: Array, weight: Array) -> tuple[Mixture, bool]:
    """Return the mixture with three intrinsic coordinates added, and whether they are coupled to the rest.

    `points` is [coordinate, sample], and `weight` adds up to one. The coordinates are coupled if their means
    differ between the components by more than noise explains. Otherwise all components get the same mean and
    covariance in them.
    """
    centre, factor, white = _whiten(points, weight, 3)
    # Without coupling, each coordinate's sum of `squares` scatters less than a chi^2 whose mean is `count`.
    # That mean is the number of components if no sample belongs to two of them.
    sums = fit.memberships @ np.vstack([np.ones(weight.size), white], dtype=np.float32).T
    counts = sums[:, 0]
    own_squares = np.vecdot(fit.memberships, fit.memberships) / (weight @ weight * counts.sum())
    count = np.sum(own_squares / (counts + 1))
    squares = sums[:, 1:] ** 2 / (counts[:, None] + 1)
    is_coupled = bool(squares.sum(axis=0).max() > count + _COUPLING_SIGMA * np.sqrt(2 * count))
    log_weights, means, covariances = (
        fit.extend(white, np.eye(len(white)), _COUPLING_PSEUDO_COUNTS) if is_coupled else fit.mixture
    )
    size, covariances = means.shape[1], _padded(covariances, 7)
    unwhiten = np.eye(7)
    unwhiten[4:, 4:] = factor
    means = means @ unwhiten.T[:size]
    means[:, 4:] += centre
    return Mixture(log_weights, means, unwhiten @ covariances @ unwhiten.T), is_coupled


def _padded(covariances: Array, size: int) -> Array:
    """Return the covariances extended to `size` coordinates by independent ones of unit variance."""
    count, given, _ = covariances.shape
    padded = np.repeat(np.eye(size)[None], count, axis=0)
    padded[:, :given, :given] = covariances
    return padded


def _whiten(points: Array, weight: Array, dimensions: int) -> tuple[Array, Array, Array]:
    """Return the mean and the covariance's Cholesky factor in `dimensions`, and the whitened points.

    A coordinate that `points` lacks is standard normal.
    """
    size = len(points)
    centre, factor = np.zeros(dimensions), np.eye(dimensions)
    centre[:size], covariance = weighted_moments(points, weight)
    factor[:size, :size] = np.linalg.cholesky(covariance + np.diag(_NARROWEST_INTRINSIC[:size] ** 2))
    return centre, factor, np.linalg.inv(factor[:size, :size]) @ (points - centre[:size, None])


def _fit_on_sky(
    samples: Array, weight: Array, count: int, *, inclination: bool, memberships: bool
) -> tuple[Mixture, Array]:
    """Fit packed samples of the sky, and of u if `inclination` is set. The result is that of `_fit`."""
    early = _interleaved(samples, weight)
    some = early[:, :_SEED_SAMPLES].copy()
    # For the choice of seeds, one unit of u is as long as a patch of the sky posterior is wide.
    u_scale = np.sqrt(choose_seeds(some, _SKY_SCALE_SEEDS, 0.0)[1]) + NARROWEST_SKY if inclination else 0.0
    means, square = choose_seeds(some, count, float(u_scale))
    spread = np.array([square / 3] * 3 + [0.3 if inclination else 0.0])
    floor = np.array([NARROWEST_SKY] * 3 + [_NARROWEST_SCORE if inclination else 1.0]) ** 2
    return _fit(samples, early, means, RADIAL_WIDTH**2, spread=spread, floor=floor, memberships=memberships)


def _fit(
    samples: Array,
    early: Array,
    means: Array,
    radial_variance: float,
    *,
    spread: Array,
    floor: Array,
    memberships: bool = False,
) -> tuple[Mixture, Array]:
    """Return the normalised mixture that is fitted from the starting `means`, and the memberships if asked.

    `early` holds the `_interleaved` samples, and is used up. `spread` and `floor` are variances for each of
    the four coordinates. The first is that of the starting components and of the pseudo-count, and the second
    is added to every covariance.
    """
    count = len(means)
    covariances = np.zeros((count, 4, 4)) + np.diag(spread + floor)
    covariances[:, :3, :3] += radial_variance * means[:, :3, None] * means[:, None, :3]
    weights = np.ones(count)
    weighted = np.empty((count if memberships else 0, samples.shape[1]), np.float32)
    mixture, widths = (weights, means, covariances), (radial_variance, spread, floor)
    batch = -(-count * _BATCH_PER_COMPONENT // BLOCK) * BLOCK
    early[4] *= (1 - _MEMORY) * early.shape[1] / batch  # so that the moments come to hold the total weight
    schedule = (_EARLY_ROUNDS, batch, _MEMORY)
    expectation_maximisation(early, mixture, schedule, *widths, workspace(count), weighted[:0])
    schedule = (1, samples.shape[1], 0.0)
    expectation_maximisation(samples, mixture, schedule, *widths, workspace(count), weighted)
    return Mixture(np.log(weights / weights.sum()), means, covariances), weighted


def _interleaved(samples: Array, weight: Array) -> Array:
    """Return a copy of the packed samples in which every block can stand for them all.

    Each block is spread over the whole file, since neighbouring rows may be alike. Samples with very unequal
    weights are first resampled to equal ones, with the same total.
    """
    size = samples.shape[1]
    if effective_count(weight) < weight.size / 2:
        samples = samples.take(systematic_draws(weight, size), axis=1)
        samples[4] = weight.sum() / size
    return samples.reshape(5, BLOCK, -1).swapaxes(1, 2).copy().reshape(5, size)


def _pack(points: Array, weight: Array) -> Array:
    """Return the samples as the kernels take them: four rows of coordinates and one of weights, in float32.

    Absent coordinates are zero. Copies of the first sample with no weight fill the last block.
    """
    samples = np.zeros((5, -(-weight.size // BLOCK) * BLOCK), np.float32)
    samples[: len(points), weight.size :] = points[:, :1]
    samples[: len(points), : weight.size] = points
    samples[4, : weight.size] = weight
    return samples

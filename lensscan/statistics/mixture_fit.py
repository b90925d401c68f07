"""Fit Gaussian mixtures to an event's weighted samples, by maximising the likelihood

    sum over samples i of weight_i ln(sum over components k of w_k N(x_i; m_k, C_k)).

The weights that a fit takes must add up to the effective number of samples, because each covariance is
regularised by one pseudo-count. `coordinates` defines x, and `kernels.expectation` has the compiled loops.

The extrinsic mixture is fitted in sky position and inclination alone. Further coordinates are then added by a
linear regression within each of its components.
"""

from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import Array, systematic_draws
from lensscan.statistics.coordinates import RADIAL_WIDTH
from lensscan.statistics.kernels.expectation import (
    BLOCK,
    choose_seeds,
    expectation_maximisation,
    membership_sums,
    workspace,
)
from lensscan.statistics.kernels.lanes import aligned
from lensscan.statistics.mixture import Mixture

# These are the least widths of a component. Narrower ones would be lost to single precision, and a parameter
# that an analysis fixed would make a covariance singular.
NARROWEST_SKY = 1.5e-4  # rad; its variance is 1e-6 of the radial one
_NARROWEST_INTRINSIC = np.array([2e-6, 1e-3, 1e-3, 1e-3])
_NARROWEST_SCORE = 0.01  # of the inclination
_NARROWEST_LOG_DISTANCE = 0.002
# The following values are choices, which trade the detail of a fit against its noise.
_SAMPLES_PER_COMPONENT = 50
_FEWEST_BATCHES = 3  # with larger batches, their noise would be far below that of the samples themselves
_SKY_SCALE_SEEDS = 8  # the number of patches whose size sets the scale of a sky posterior
_COUPLING_SIGMA = 2  # the threshold of `with_intrinsic`, which a few percent of uncoupled events pass
_COUPLING_PSEUDO_COUNTS = 5  # they pull each component's correlations toward zero


class Schedule(NamedTuple):
    """The early rounds of a fit, which each take a batch of the samples. One round on all of them follows."""

    rounds: int
    per_component: int  # samples in a batch
    memory: float  # the fraction of the moments that the next round keeps


# Each is about the cheapest that was as accurate as 16 rounds on all the samples, for the catalogs with known
# answers. Small batches blur the faint modes of the sky, by which pairs are screened, and the faint ends of
# the masses' and spins' ridges. The extrinsic mixture has three times as many components, and minds less.
_CAREFUL, _EXTRINSIC = Schedule(11, 80, 0.2), Schedule(13, 24, 0.3)


def component_count(effective_samples: float, most: int) -> int:
    """Return how many components so many samples can support, from 2 up to `most`."""
    return int(min(max(effective_samples / _SAMPLES_PER_COMPONENT, 2), most))


def component_samples(mixture: Mixture, effective_samples: float) -> Array:
    """Return the effective number of samples in each component, plus one pseudo-count."""
    return np.exp(mixture.log_weights) * effective_samples + 1


class Whitened(NamedTuple):
    """Samples of masses and spins, transformed to a mean of zero and a covariance of one."""

    centre: Array
    factor: Array  # the Cholesky factor of their covariance
    white: Array  # [coordinate, sample]


def whiten(points: Array, weight: Array, dimensions: int) -> Whitened:
    """Whiten `points` [coordinate, sample] in so many `dimensions`, at most four. `weight` adds up to one.

    Any coordinates that `points` lacks are the last ones, and are standard normal.
    """
    size = len(points)
    centre, factor = np.zeros(dimensions), np.eye(dimensions)
    centre[:size] = points @ weight
    offsets = points - centre[:size, None]
    covariance = np.vecdot((offsets * weight)[:, None], offsets) + np.diag(_NARROWEST_INTRINSIC[:size] ** 2)
    factor[:size, :size] = np.linalg.cholesky(covariance)
    return Whitened(centre, factor, np.linalg.inv(factor[:size, :size]) @ offsets)


def fit_intrinsic(points: Whitened, weight: Array, count: int) -> Mixture:
    """Return a mixture of `count` components in masses and spins, in the coordinates before whitening."""
    centre, factor, white = points
    size, dimensions = len(white), centre.size
    samples = _pack(white, weight)
    means, square = choose_seeds(samples, count, 0.0)
    given = np.arange(4) < size
    fitted, _ = _fit(
        samples,
        means,
        _CAREFUL,
        0.0,
        spread=given * square / size,
        floor=np.where(given, 1e-4, 1.0),
    )
    return Mixture(
        fitted.log_weights,
        fitted.means[:, :dimensions] @ factor.T + centre,
        factor @ fitted.covariances[:, :dimensions, :dimensions] @ factor.T,
    )


def fit_sky(vectors: Array, weight: Array, count: int) -> Mixture:
    """Return a mixture of `count` components in space, fitted to the sky's unit `vectors` [3, sample]."""
    fitted, _ = _fit_on_sky(_pack(vectors, weight), count, inclination=False, memberships=False)
    return Mixture(fitted.log_weights, fitted.means[:, :3], fitted.covariances[:, :3, :3])


class ExtrinsicFit(NamedTuple):
    """A mixture in sky position and the inclination's score u, with the samples that it was fitted to."""

    mixture: Mixture
    points: Array  # [x, y, z or u, sample], in whole blocks as `_pack` leaves them
    memberships: Array  # float32 [component, sample]: the sample's weight times the responsibility

    def extend(self, columns: Array, prior_covariance: Array, pseudo_counts: float) -> Mixture:
        """Return the mixture with further coordinates, which are linear in sky and u within each component.

        `columns` [coordinate, sample] must have a mean of zero. Each component also gains `pseudo_counts`
        samples in which the new coordinates have `prior_covariance` and are independent of the old ones.
        """
        size, (log_weights, means, covariances) = len(columns), self.mixture
        everything = _with_ones(self.points, columns)
        products = aligned(1 + size * len(everything), self.points.shape[1])
        products[0] = 1
        np.multiply(everything[5:, None], everything, out=products[1:].reshape(size, len(everything), -1))
        # Single precision leaves an error of about 0.002 in a correlation with the narrowest sky.
        totals, _ = membership_sums(self.memberships, products)
        counts, sums = totals[:, :1, None] + 1e-12, totals[:, 1:].reshape(len(means), size, -1)
        new_means = sums[:, :, :1] / counts
        means = np.hstack([means, new_means[:, :, 0]])
        rows = sums[:, :, 1:] - counts * new_means * means[:, None]
        rows[:, :, 4:] += pseudo_counts * prior_covariance
        rows /= counts + pseudo_counts
        covariances = _padded(covariances, size + 4)
        covariances[:, 4:], covariances[:, :, 4:] = rows, rows.swapaxes(1, 2)
        return Mixture(log_weights, means, covariances)


def _with_ones(points: Array, columns: Array) -> Array:
    """Return a row of ones, the packed `points` and the `columns`, stacked in float32 and in whole blocks."""
    rows = aligned(1 + len(points) + len(columns), points.shape[1])
    rows[0], rows[1 : 1 + len(points)], added = 1, points, rows[1 + len(points) :]
    added[:, : columns.shape[1]], added[:, columns.shape[1] :] = columns, 0
    return rows


def fit_extrinsic(vectors: Array, u: Array | None, weight: Array, count: int) -> ExtrinsicFit:
    """Fit `count` components to the sky's unit `vectors` [3, sample] and the inclination's score `u`.

    If `u` is None, that coordinate is standard normal.
    """
    samples = _pack(vectors if u is None else np.vstack([vectors, u]), weight)
    fitted, memberships = _fit_on_sky(samples, count, inclination=u is not None, memberships=True)
    return ExtrinsicFit(fitted, samples[:4], memberships)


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


def with_intrinsic(fit: ExtrinsicFit, points: Whitened, weight: Array) -> tuple[Mixture, bool]:
    """Return the mixture with three intrinsic coordinates added, and whether they are coupled to the rest.

    `points` are whitened in three dimensions, and `weight` adds up to one. The coordinates are coupled if
    their means differ between the components by more than noise explains. Otherwise all components get the
    same mean and covariance in them.
    """
    centre, factor, white = points
    # Without coupling, each coordinate's sum of `squares` scatters less than a chi^2 whose mean is `count`.
    # That mean is the number of components if no sample belongs to two of them.
    sums, own_squares = membership_sums(fit.memberships, _with_ones(fit.points[:0], white))
    counts = sums[:, 0]
    count = np.sum(own_squares / (counts + 1)) / (weight @ weight * counts.sum())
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


def _fit_on_sky(samples: Array, count: int, *, inclination: bool, memberships: bool) -> tuple[Mixture, Array]:
    """Fit packed samples of the sky, and of u if `inclination` is set. The result is that of `_fit`."""
    # For the choice of seeds, one unit of u is as long as a patch of the sky posterior is wide.
    u_scale = np.sqrt(choose_seeds(samples, _SKY_SCALE_SEEDS, 0.0)[1]) + NARROWEST_SKY if inclination else 0.0
    means, square = choose_seeds(samples, count, float(u_scale))
    spread = np.array([square / 3] * 3 + [0.3 if inclination else 0.0])
    floor = np.array([NARROWEST_SKY] * 3 + [_NARROWEST_SCORE if inclination else 1.0]) ** 2
    schedule = _EXTRINSIC if memberships else _CAREFUL
    return _fit(
        samples, means, schedule, RADIAL_WIDTH**2, spread=spread, floor=floor, memberships=memberships
    )


def _fit(
    samples: Array,
    means: Array,
    schedule: Schedule,
    radial_variance: float,
    *,
    spread: Array,
    floor: Array,
    memberships: bool = False,
) -> tuple[Mixture, Array]:
    """Return the normalised mixture that is fitted from the starting `means`, and the memberships if asked.

    `spread` and `floor` are variances for each of the four coordinates. The first is that of the starting
    components and of the pseudo-count, and the second is added to every covariance.
    """
    count = len(means)
    covariances = np.zeros((count, 4, 4)) + np.diag(spread + floor)
    covariances[:, :3, :3] += radial_variance * means[:, :3, None] * means[:, None, :3]
    weights = np.ones(count)
    weighted = aligned(count if memberships else 0, samples.shape[1])
    mixture, widths = (weights, means, covariances), (radial_variance, spread, floor)
    size, early = samples.shape[1], _interleaved(samples)
    batch = -(-min(count * schedule.per_component, size // _FEWEST_BATCHES) // BLOCK) * BLOCK
    early[4] *= (1 - schedule.memory) * size / batch  # so that the moments come to hold the total weight
    steps = (schedule.rounds, batch, schedule.memory)
    expectation_maximisation(early, mixture, steps, *widths, workspace(count, 1), weighted[:0])
    expectation_maximisation(samples, mixture, (1, size, 0.0), *widths, workspace(count, 0), weighted)
    return Mixture(np.log(weights / weights.sum()), means, covariances), weighted


def _interleaved(samples: Array) -> Array:
    """Return a copy of the packed samples in which every block can stand for them all.

    Each block is spread over the whole file, since neighbouring rows may be alike. Samples with very unequal
    weights are first resampled to equal ones, with the same total.
    """
    size, weight = samples.shape[1], samples[4]
    total = weight.sum()
    if total**2 / (weight @ weight) < size / 2:
        samples = samples.take(systematic_draws(weight, size), axis=1)
        samples[4] = total / size
    copy = aligned(5, size)
    copy.reshape(5, -1, BLOCK)[:] = samples.reshape(5, BLOCK, -1).swapaxes(1, 2)
    return copy


def _pack(points: Array, weight: Array) -> Array:
    """Return the samples as the kernels take them: four rows of coordinates and one of weights, in float32.

    Absent coordinates are zero. Copies of the first sample with no weight fill the last block.
    """
    samples = aligned(5, -(-weight.size // BLOCK) * BLOCK)
    samples[len(points) :] = 0
    samples[: len(points), weight.size :] = points[:, :1]
    samples[: len(points), : weight.size] = points
    samples[4, : weight.size] = weight
    return samples

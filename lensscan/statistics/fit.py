"""Fit Gaussian mixtures to an event's weighted samples. Weights add up to the effective sample count."""

import numpy as np

from lensscan.model.arrays import Array
from lensscan.statistics.coordinates import RADIAL_WIDTH
from lensscan.statistics.expectation_kernel import BLOCK, improve, workspace
from lensscan.statistics.mixture import Mixture
from lensscan.statistics.seeding_kernel import choose_seeds

NARROWEST_SKY = 1.5e-4  # rad; narrower components are lost to float32 beside the radial width
_NARROWEST_INTRINSIC = np.array([2e-6, 1e-3, 1e-3])  # likewise, and for coordinates that an analysis fixed
_NARROWEST_SCORE = 0.01
_NARROWEST_LOG_DISTANCE = 0.002
_ROUNDS = 30
_SKY_SCALE_SEEDS = 8


def fit_intrinsic(points: Array, weight: Array, count: int) -> Mixture:
    """Points are [3, sample], or [2, sample] without spin."""
    size = len(points)
    centre = np.average(points, axis=1, weights=weight)
    factor = np.eye(3)
    covariance = np.cov(points, aweights=weight, ddof=0) + np.diag(_NARROWEST_INTRINSIC[:size] ** 2)
    factor[:size, :size] = np.linalg.cholesky(covariance)
    samples = _pack(np.linalg.solve(factor[:size, :size], points - centre[:, None]), weight)
    means, square = choose_seeds(samples, count, 0.0)
    given = np.arange(4) < size
    fitted, _ = _fit(samples, means, 0.0, spread=given * square / size, floor=np.where(given, 1e-4, 1.0))
    return Mixture(
        fitted.log_weights,
        fitted.means[:, :3] @ factor.T + np.pad(centre, (0, 3 - size)),
        factor @ fitted.covariances[:, :3, :3] @ factor.T,
    )


def fit_sky(vectors: Array, weight: Array, count: int) -> Mixture:
    fitted, _ = _fit_on_sky(_pack(vectors, weight), count, inclination=False, memberships=False)
    return Mixture(fitted.log_weights, fitted.means[:, :3], fitted.covariances[:, :3, :3])


def fit_extrinsic(vectors: Array, u: Array | None, distance: Array, weight: Array, count: int) -> Mixture:
    """In five dimensions. Components are found in sky and u; the distance coordinate is linear in each."""
    samples = _pack(vectors if u is None else np.vstack([vectors, u]), weight)
    fitted, memberships = _fit_on_sky(samples, count, inclination=u is not None, memberships=True)
    terms = np.vstack([np.ones(weight.size), distance, distance * samples[:4, : weight.size], distance**2])
    sums = memberships[:, : weight.size].astype(float) @ terms.T
    counts = sums[:, :1] + 1e-12
    mean = sums[:, 1:2] / counts
    # As in the other coordinates, each component gains one imaginary sample.
    cross = (sums[:, 2:6] - counts * mean * fitted.means) / (counts + 1)
    squares = sums[:, 6:] - counts * mean**2
    variance = (squares + squares.sum() / counts.sum()) / (counts + 1)
    explained = np.sum(cross * np.linalg.solve(fitted.covariances, cross[..., None])[..., 0], axis=1)
    covariances = np.pad(fitted.covariances, ((0, 0), (0, 1), (0, 1)))
    covariances[:, 4, :4] = covariances[:, :4, 4] = cross
    covariances[:, 4, 4] = np.maximum(variance[:, 0], 1.001 * explained) + _NARROWEST_LOG_DISTANCE**2
    return Mixture(fitted.log_weights, np.hstack([fitted.means, mean]), covariances)


def _fit_on_sky(samples: Array, count: int, *, inclination: bool, memberships: bool) -> tuple[Mixture, Array]:
    # One unit of u counts as far as the width of a patch of the sky posterior.
    u_scale = np.sqrt(choose_seeds(samples, _SKY_SCALE_SEEDS, 0.0)[1]) + NARROWEST_SKY if inclination else 0.0
    means, square = choose_seeds(samples, count, float(u_scale))
    spread = np.array([square / 3] * 3 + [0.3 if inclination else 0.0])
    floor = np.array([NARROWEST_SKY] * 3 + [_NARROWEST_SCORE if inclination else 1.0]) ** 2
    return _fit(samples, means, RADIAL_WIDTH**2, spread=spread, floor=floor, memberships=memberships)


def _fit(
    samples: Array,
    means: Array,
    radial_variance: float,
    *,
    spread: Array,
    floor: Array,
    memberships: bool = False,
) -> tuple[Mixture, Array]:
    count = len(means)
    covariances = np.tile(np.diag(spread + floor), (count, 1, 1))
    covariances[:, :3, :3] += radial_variance * means[:, :3, None] * means[:, None, :3]
    weights = np.ones(count)
    parts = np.empty((count if memberships else 0, samples.shape[1]), np.float32)
    improve(
        samples,
        (weights, means, covariances),
        _ROUNDS,
        radial_variance,
        spread,
        floor,
        workspace(count),
        parts,
    )
    return Mixture(np.log(weights / weights.sum()), means, covariances), parts


def _pack(points: Array, weight: Array) -> Array:
    """Absent coordinates are zero. The padding repeats the first sample, with no weight."""
    samples = np.zeros((5, -(-weight.size // BLOCK) * BLOCK), np.float32)
    samples[: len(points)] = points[:, :1]
    samples[: len(points), : weight.size] = points
    samples[4, : weight.size] = weight
    return samples

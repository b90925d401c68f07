"""Weighted samples: how many they are worth, their moments, and equally weighted draws from them."""

import numpy as np

from lensscan.model.arrays import Array


def effective_count(weight: Array, groups: Array | None = None) -> float:
    """Kish's count. The samples of one of the `groups`, such as repeats, count as one."""
    share = weight / weight.sum()
    if groups is not None:
        share = np.bincount(groups, share)
    return float(1 / (share @ share))


def weighted_moments(points: Array, weight: Array) -> tuple[Array, Array]:
    """The mean and covariance of points [coordinate, sample]. `np.cov` is slower."""
    share = weight / weight.sum()
    mean = points @ share
    offsets = points - mean[:, None]
    return mean, offsets * share @ offsets.T


def systematic_draws(weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Rising indices, each as often as its weight asks to within one."""
    running = np.cumsum(weight)
    return np.searchsorted(running, (np.arange(count) + rng.random()) / count * running[-1])

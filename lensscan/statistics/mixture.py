"""Gaussian mixtures as NumPy arrays, and their exact products.

    p(x) = sum over k of w_k N(x; m_k, C_k)
    N(x; m_1, C_1) N(x; m_2, C_2) = N(m_2; m_1, S) N(x; m_1 + C_1 S^-1 (m_2 - m_1), C_1 S^-1 C_2)

Here S = C_1 + C_2. So the product of two mixtures is a mixture, with a component for each pair of theirs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lensscan.model.numerics import Array

LOG_2PI = float(np.log(2 * np.pi))


class Mixture(NamedTuple):
    """A sum of weighted Gaussians. The weights need not add up to one."""

    log_weights: Array  # [component]
    means: Array  # [component, coordinate]
    covariances: Array  # [component, coordinate, coordinate]

    def take(self, components: Array) -> "Mixture":
        """Return the mixture of the components with these indices, which may repeat."""
        return Mixture(*(array[components] for array in self))

    def marginal(self, coordinates: list[int]) -> "Mixture":
        """Return the marginal mixture of these coordinates, in their order."""
        covariances = self.covariances[:, coordinates][:, :, coordinates]
        return Mixture(self.log_weights, self.means[:, coordinates], covariances)

    def draw_each(self, rng: np.random.Generator, components: Array | slice = slice(None)) -> Array:
        """Draw one point from each of these components, which may repeat, as [draw, coordinate]."""
        points, factors = self.means.T[:, components].copy(), np.linalg.cholesky(self.covariances)
        normals = rng.standard_normal(points.shape[::-1]).T.copy()
        for row, column in zip(*np.tril_indices(len(points)), strict=True):  # a matrix for each draw is slow
            points[row] += factors[:, row, column][components] * normals[column]
        return points.T


def times_normal(mixture: Mixture, coordinates: list[int], power: float) -> Mixture:
    """Return the mixture times the standard normal density of some coordinates, raised to `power`."""
    means = mixture.means[:, coordinates, None]
    cross = mixture.covariances[:, :, coordinates]
    stretch = np.eye(len(coordinates)) + power * cross[:, coordinates]
    gain = power * np.linalg.inv(stretch)
    square = (means.swapaxes(1, 2) @ gain @ means)[:, 0, 0]
    log_scale = -(square + np.linalg.slogdet(stretch)[1] + power * len(coordinates) * LOG_2PI) / 2
    return Mixture(
        mixture.log_weights + log_scale,
        mixture.means - (cross @ gain @ means)[..., 0],
        mixture.covariances - cross @ gain @ cross.swapaxes(1, 2),
    )


def times_exponential(mixture: Mixture, slopes: ArrayLike) -> Mixture:
    """Return the mixture times exp(slopes . x), where `slopes` has one value for each coordinate."""
    shift = mixture.covariances @ np.asarray(slopes, float)
    log_scale = (mixture.means + shift / 2) @ np.asarray(slopes, float)
    return Mixture(mixture.log_weights + log_scale, mixture.means + shift, mixture.covariances)


def over_root_normal(mixture: Mixture, coordinates: list[int]) -> Mixture:
    """Return the mixture divided by the square root of the standard normal density of some coordinates.

    First, each component's variance is capped at one along any axis of these coordinates. The distribution of
    the other coordinates, given these, is unchanged. A bounded likelihood leaves no tail heavier than the
    prior's, so a wider component is noise. The rest is `times_normal` with a power of -1/2, which
    needs no inverse along those axes.
    """
    cross = mixture.covariances[:, :, coordinates]
    variances, axes = np.linalg.eigh(cross[:, coordinates])
    slopes = cross @ axes / variances[:, None]  # of every coordinate along each axis
    centres, capped = (mixture.means[:, None, coordinates] @ axes)[:, 0], np.minimum(variances, 1)
    growth = 1 / (1 - capped / 2)  # of both the mean and the variance along an axis
    log_scale = (centres**2 * growth / 4 + np.log(growth) / 2 + LOG_2PI / 4).sum(axis=1)
    return Mixture(
        mixture.log_weights + log_scale,
        mixture.means + (slopes @ (centres * (growth - 1))[..., None])[..., 0],
        mixture.covariances + slopes * (capped * growth - variances)[:, None] @ slopes.swapaxes(1, 2),
    )


def log_product_weights(first: Mixture, second: Mixture, shared: int) -> Array:
    """Return ln of the weights of `product`, for mixtures whose component axes broadcast together."""
    gap = (second.means[..., :shared] - first.means[..., :shared])[..., None]
    summed = first.covariances[..., :shared, :shared] + second.covariances[..., :shared, :shared]
    square = (gap.swapaxes(-1, -2) @ np.linalg.solve(summed, gap))[..., 0, 0]
    return (
        first.log_weights
        + second.log_weights
        - (square + np.linalg.slogdet(summed)[1] + shared * LOG_2PI) / 2
    )


def product(first: Mixture, second: Mixture, shared: int) -> Mixture:
    """Return the product of each component of `first` with the component of `second` at the same index.

    The first `shared` coordinates are common to both. The result has all the coordinates of `first`, followed
    by those that belong to `second` alone.
    """
    count, size = first.means.shape
    means = np.hstack([first.means, second.means])
    covariances = np.zeros((count, means.shape[1], means.shape[1]))
    covariances[:, :size, :size], covariances[:, size:, size:] = first.covariances, second.covariances
    # Condition the two independent vectors on a difference of zero.
    ours, theirs = slice(0, shared), slice(size, size + shared)
    cross = covariances[:, :, ours] - covariances[:, :, theirs]
    gain = cross @ np.linalg.inv(cross[:, ours] - cross[:, theirs])
    means = means - (gain @ (means[:, ours] - means[:, theirs])[..., None])[..., 0]
    covariances = covariances - gain @ cross.swapaxes(1, 2)
    kept = np.r_[:size, size + shared : means.shape[1]]
    return Mixture(
        log_product_weights(first, second, shared), means[:, kept], covariances[:, kept][:, :, kept]
    )

"""The joint distribution of the magnifications and the delays of two, three or four images of one source.

Let mu be the faintest image's magnification, t the logarithms of the gaps between successive images, and rho
the logarithms of the later images' apparent distances over the first's. The mean number of such sets of
images that a lensed source has, with a quad counting as six pairs and four triples, is written as

    n(mu, t, rho) = sum over classes j of n_j(mu) p_j(t, rho).

So within one class, mu says nothing of t or rho. Dividing by the detected sets' own density of delays gives

    n(mu, rho | t) = sum over j of n_j(mu) P(j, rho | t, detected) / P(j | detected).

That is detected equally often at every delay, so one beta serves all delays. Times the density of delays, it
is n again.

The classes are fitted to the detected sets by expectation-maximisation. For pairs, each p_j is a free table,
so the fit factorises a histogram, and keeps its distributions of mu and of (t, rho) exactly. Three or four
images have too many dimensions for a table. There each p_j is a Gaussian that is fitted to draws, and each
class has its own probabilities of the image types.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An image's apparent distance is its source's
luminosity distance over the square root of its magnification. beta is the fraction of the lensed sources
whose images are detected.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lensscan.model.lensing.images import (
    IMAGE_TYPES,
    LN_DELAY_STEP,
    LN_DELAYS,
    LN_MAGNIFICATION_STEP,
    LN_MAGNIFICATIONS,
    RHO_STEP,
    RHOS,
    LensedImages,
    with_outliers,
)
from lensscan.model.numerics import LN_10, Array

# The numbers of classes and of iterations are choices: more of them fit the lenses better, and take longer.
CLASSES = 6  # of pairs; each costs the pair kernel one look-up
_PAIR_ITERATIONS = 60
# A choice: at any delay this fraction of the pairs gets a broad distribution, so that no magnifications are
# ruled out.
_PAIR_OUTLIER_FRACTION = 1e-3
_RAREST_DELAY = 1e-10  # at delays with a smaller fraction of the pairs, the broad distribution takes over

_MOST_CLASSES = 24  # for three or four images
_SETS_PER_CLASS = 20  # the fewest effective sets for each class, so that a small table gets fewer classes
_MULTIPLET_ITERATIONS = 40
_SHORTEST_GAP = 1.0  # s: shorter gaps count as this long
# The least widths of a class. Smooth lenses obey tight relations between their images, which small
# structures in real ones break: they change magnifications by about 20%.
_LEAST_GAP_WIDTH, _LEAST_RHO_WIDTH, _LEAST_LN_MU_WIDTH = 0.1, 0.1, 0.2
# A last, broad class holds this fraction of the sets, with these widths, so that no delays or magnifications
# are ruled out. All three are choices.
_OUTLIER_FRACTION, _OUTLIER_GAP_WIDTH, _OUTLIER_RHO_WIDTH = 0.01, 5.0, 0.7
_NEGLIGIBLE = 1e-6  # a class that is less likely at the given delays is skipped


class DetectedDraws(NamedTuple):
    """Random draws of detected sets of images. `delay` and `rho` are [later image, draw]."""

    class_index: Array  # j
    delay: Array  # s, after the first image
    rho: Array  # ln of the apparent distance over the first image's


@dataclass(frozen=True, eq=False)
class _Classes:
    """What the classes of any number of images have in common."""

    intensity: Array  # n_j, [class, mu]: the sets of images that one lensed source has, per ln mu

    def intensity_at(self, ln_magnification: Array) -> Array:
        """Return n_j at these values of ln mu, with the class along a new first axis."""
        return np.array([np.interp(ln_magnification, LN_MAGNIFICATIONS, n, 0, 0) for n in self.intensity])

    def to_arrays(self) -> dict[str, Array]:
        """Return the fields by name, for the cache."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """Return the classes that `to_arrays` wrote."""
        return cls(**arrays)


@dataclass(frozen=True, eq=False)
class PairClasses(_Classes):
    """The magnifications and the delay of two images, as a mixture of tabulated classes."""

    detected: Array  # [class, delay, rho]: the fractions of the detected pairs, which add up to one

    @cached_property
    def shares(self) -> Array:
        """The fraction P(j | detected) of the detected pairs that belongs to each class."""
        return self.detected.sum(axis=(1, 2))

    @cached_property
    def given_delay(self) -> Array:
        """The table [delay, class, rho] of P(j, rho | t, detected) / P(j | detected), per unit of rho."""
        broad = np.exp(-4 * np.abs(RHOS))  # the paper's distribution of rho, among detected pairs
        by_delay = self.detected.sum(axis=(0, 2), keepdims=True)
        joint = self.detected + np.multiply.outer(self.shares, broad / broad.sum())[:, None] * (
            _PAIR_OUTLIER_FRACTION * by_delay + _RAREST_DELAY
        )
        joint[..., [0, -1]] = 0  # the edge values hold beyond the lattice
        joint /= joint.sum(axis=(0, 2), keepdims=True)
        return (joint / self.shares[:, None, None]).transpose(1, 0, 2) / RHO_STEP

    def density(self, magnifications: Array, delays: Array) -> Array:
        """Return n per d mu_1 d mu_2, given the images' delays in seconds after the first.

        `magnifications` is [image, ...]. Both arguments are in order of arrival.
        """
        earlier, later = magnifications
        rho = np.log(earlier / later) / 2
        ratios = [np.interp(rho, RHOS, row) for row in at_delay(self.given_delay, delays[1])]
        fainter = self.intensity_at(np.log(np.minimum(earlier, later)))
        return np.sum(fainter * ratios, axis=0) / (2 * earlier * later)

    def draw(self, count: int, rng: np.random.Generator) -> DetectedDraws:
        """Draw the class, the delay and rho of `count` detected pairs."""
        cells = rng.choice(self.detected.size, count, p=self.detected.ravel() / self.detected.sum())
        class_index, delay_node, rho_node = np.unravel_index(cells, self.detected.shape)
        delay = np.exp(LN_DELAYS[delay_node] + LN_DELAY_STEP * rng.uniform(-0.5, 0.5, count))
        return DetectedDraws(class_index, delay[None], RHOS[rho_node][None])


def at_delay(table: Array, delay: float) -> Array:
    """Return a table's row at a delay in seconds, interpolated along its first axis.

    That axis is DELAY_LATTICE, or has one row if the delay does not matter.
    """
    position = np.interp(np.log(max(abs(delay), 1.0)), LN_DELAYS[: len(table)], np.arange(len(table)))
    row = int(position)
    return table[row] + (position - row) * (table[min(row + 1, len(table) - 1)] - table[row])


def fit_classes(pairs: Array, detected: Array) -> PairClasses:
    """Fit the classes of pairs by expectation-maximisation, starting from overlapping ranges of mu.

    `pairs` is the number of pairs that one lensed source has at each point of MAGNIFICATION_LATTICE, and
    `detected` counts the detected ones by [mu, delay, rho].
    """
    counts = detected.reshape(len(pairs), -1) / detected.sum()
    filled = counts.any(axis=0)
    counts = counts[:, filled]
    by_magnification = counts.sum(axis=1)
    rank = np.cumsum(by_magnification) - by_magnification / 2
    membership = np.exp(-2 * np.subtract.outer(rank * CLASSES - 0.5, np.arange(CLASSES)) ** 2) + 1e-6
    membership /= membership.sum(axis=1, keepdims=True)
    classes = membership.T @ counts
    for _ in range(_PAIR_ITERATIONS):
        distributions = classes / classes.sum(axis=1, keepdims=True)
        excess = counts / (membership @ distributions + 1e-200)
        classes = (
            distributions * (membership.T @ excess) + 1e-150
        )  # the floor keeps numbers from turning subnormal
        membership = membership * (excess @ distributions.T + 1e-100) + 1e-130
        membership /= membership.sum(axis=1, keepdims=True)
    fractions = np.zeros((CLASSES, filled.size))
    fractions[:, filled] = classes
    intensity = membership.T * pairs / LN_MAGNIFICATION_STEP
    return PairClasses(intensity, fractions.reshape(CLASSES, *detected.shape[1:]))


@dataclass(frozen=True, eq=False)
class MultipletClasses(_Classes):
    """The magnifications, delays and types of three or four images, as a mixture of Gaussian classes."""

    shares: Array  # the fraction P(j | detected) of the detected sets in each class
    mean: Array  # [class, coordinate]: t, then rho
    covariance: Array
    types: Array  # [class, type of the first image, type of the second, ...]

    @property
    def _gaps(self) -> int:
        return int(self.mean.shape[1]) // 2

    def density(self, magnifications: Array, delays: Array) -> Array:
        """Return n per d mu_1 .. d mu_N, given the images' delays in seconds after the first.

        `magnifications` is [image, ...]. Both arguments are in order of arrival.
        """
        ln_mu, t = np.log(magnifications), _ln_gaps(delays)
        rho, faintest = np.moveaxis(ln_mu[0] - ln_mu[1:], 0, -1) / 2, ln_mu.min(axis=0)
        chances, gaps, total = self._given_delays(delays), self._gaps, np.zeros(faintest.shape)
        for j in {*np.flatnonzero(chances > _NEGLIGIBLE), len(chances) - 1}:
            mean, covariance = self.mean[j], self.covariance[j]
            slope = np.linalg.solve(covariance[:gaps, :gaps], covariance[:gaps, gaps:])
            offset = rho - mean[gaps:] - (t - mean[:gaps]) @ slope
            ratios = np.exp(_ln_gaussian(offset, covariance[gaps:, gaps:] - covariance[gaps:, :gaps] @ slope))
            sets = np.interp(faintest, LN_MAGNIFICATIONS, self.intensity[j], 0, 0)
            total += chances[j] / self.shares[j] * ratios * sets
        return total / (2**gaps * np.prod(magnifications, axis=0))

    def type_probabilities(self, delays: Array) -> Array:
        """Return P(types | t, detected) with an axis for each image, given the seconds after the first."""
        return with_outliers(np.tensordot(self._given_delays(delays), self.types, axes=1))

    def log10_delay_density(self, times: Array) -> float:
        """Return log10 of the density of the later images' delays among detected sets, per s^(N - 1).

        `times` are the arrival times in seconds, in any order.
        """
        delays = np.sort(times) - np.min(times)
        return float(np.logaddexp.reduce(self._ln_delay_terms(delays)) - _ln_gaps(delays).sum()) / LN_10

    def draw_delays(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the delays [draw, image] of detected sets, in seconds after the first image."""
        return np.column_stack([np.zeros(count), self.draw(count, rng).delay.T])

    def draw(self, count: int, rng: np.random.Generator) -> DetectedDraws:
        """Draw the class, the delays and rho of `count` detected sets."""
        class_index = rng.choice(len(self.shares), count, p=self.shares)
        normal = rng.standard_normal((count, 2 * self._gaps, 1))
        points = self.mean[class_index] + (np.linalg.cholesky(self.covariance)[class_index] @ normal)[..., 0]
        t, rho = np.split(points.T, 2)
        return DetectedDraws(class_index, np.cumsum(np.exp(t), axis=0), rho)

    def _given_delays(self, delays: Array) -> Array:
        """Return P(j | t, detected) for each class."""
        return _normalised(self._ln_delay_terms(delays))

    def _ln_delay_terms(self, delays: Array) -> Array:
        """Return ln P(j, t | detected) for each class, per unit of t."""
        gaps = self._gaps
        offsets = (_ln_gaps(delays) - self.mean[:, :gaps])[:, None]
        return np.log(self.shares) + _ln_gaussian(offsets, self.covariance[:, :gaps, :gaps])[:, 0]


def fit_multiplets(
    detected: LensedImages, effective: float, intensity: Array, detectable: Array, rng: np.random.Generator
) -> MultipletClasses:
    """Fit the classes of three or four images by expectation-maximisation.

    `detected` holds equally weighted draws of detected sets, which are worth `effective` independent ones.
    `intensity` is n(mu) of all sets, and `detectable` is the probability that a set is detected at each mu.
    """
    ln_mu, gaps = np.log(detected.magnification), detected.delay.shape[1] - 1
    points = np.column_stack([_ln_gaps(detected.delay), (ln_mu[:, :1] - ln_mu[:, 1:]) / 2, ln_mu.min(axis=1)])
    type_shape = (IMAGE_TYPES,) * (gaps + 1)
    pattern = np.ravel_multi_index(tuple(detected.morse_index.T), type_shape)
    least = np.diag(np.repeat([_LEAST_GAP_WIDTH, _LEAST_RHO_WIDTH, _LEAST_LN_MU_WIDTH], [gaps, gaps, 1]) ** 2)
    overall = np.cov(points.T) + least

    count = int(np.clip(effective / _SETS_PER_CLASS, 1, _MOST_CLASSES))
    membership = _normalised(_ln_gaussian(points - rng.choice(points, count)[:, None], overall / 4))
    for _ in range(_MULTIPLET_ITERATIONS):
        membership += 1e-12  # no class may empty
        size = membership.sum(axis=1)
        membership /= size[:, None]
        mean = membership @ points
        offsets = points - mean[:, None]
        # One further set, spread like all of them, keeps a class from shrinking onto a few rows of a table.
        sets = (size / len(points) * min(effective, len(points)))[:, None, None]
        scatter = (membership[..., None] * offsets).transpose(0, 2, 1) @ offsets
        covariance = (sets * scatter + overall) / (sets + 1) + least
        covariance[:, -1, :-1] = covariance[:, :-1, -1] = 0  # within a class, mu says nothing of the rest
        types = np.array([np.bincount(pattern, row, np.prod(type_shape)) for row in membership])
        membership = _normalised(
            np.log(size[:, None] * types[:, pattern]) + _ln_gaussian(offsets, covariance)
        )

    offsets = (LN_MAGNIFICATIONS - mean[:, -1:])[..., None]
    given_mu = _normalised(np.log(size)[:, None] + _ln_gaussian(offsets, covariance[:, -1:, -1:])) + 1e-12
    by_class = intensity * np.vstack(
        [(1 - _OUTLIER_FRACTION) * given_mu, np.full(len(intensity), _OUTLIER_FRACTION)]
    )
    broad = np.diag(np.repeat([_OUTLIER_GAP_WIDTH, _OUTLIER_RHO_WIDTH], gaps) ** 2)
    return MultipletClasses(
        by_class,
        by_class @ detectable / (by_class @ detectable).sum(),
        np.vstack([mean[:, :-1], np.r_[points[:, :gaps].mean(axis=0), np.zeros(gaps)]]),
        np.array([*covariance[:, :-1, :-1], broad]),
        np.vstack([types, size @ types / size.sum()]).reshape(-1, *type_shape),
    )


def _ln_gaps(delays: Array) -> Array:
    """Return t, the logarithms of the gaps in seconds between successive images."""
    return np.log(np.maximum(np.diff(delays), _SHORTEST_GAP))


def _ln_gaussian(offsets: Array, covariance: Array) -> Array:
    """Return ln of a Gaussian density at offsets [..., point, coordinate] from its mean.

    `covariance` is one matrix, or one for each class.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    whitened = offsets @ np.swapaxes(whitening, -1, -2)
    ln_scale = np.log(np.diagonal(whitening, axis1=-2, axis2=-1) / np.sqrt(2 * np.pi)).sum(axis=-1)
    squares = np.einsum("...i,...i->...", whitened, whitened)
    return (ln_scale[:, None] if covariance.ndim > 2 else ln_scale) - squares / 2


def _normalised(ln_terms: Array) -> Array:
    """Return probabilities that are proportional to exp(ln_terms), and add up to one along the first axis."""
    terms = np.exp(np.maximum(ln_terms - ln_terms.max(axis=0), -500))
    return terms / terms.sum(axis=0)

"""The joint posterior of any number of images, from their records, in plain NumPy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, ndtr

from lensscan.model.arrays import Array
from lensscan.model.detectors.sky import sky_angles, sky_vectors
from lensscan.model.population.binaries import primary_over_chirp_mass
from lensscan.model.population.spins import isotropic_chi_eff_at_score
from lensscan.model.posterior import REFERENCE_MASS_DENSITY, ImageSamples
from lensscan.model.weights import systematic_draws
from lensscan.statistics.phases.factor import phase_factors
from lensscan.statistics.phases.law import read_phase_law
from lensscan.statistics.summary.coordinates import (
    NORMAL_EXTRINSIC,
    NORMAL_INTRINSIC,
    NORMAL_SPINS,
    edge_on,
    mass_ratio_at,
    radial_overlap,
    spin_prior_ratio,
)
from lensscan.statistics.summary.mixture import (
    Mixture,
    log_product_weights,
    product,
    times_exponential,
    times_normal,
)
from lensscan.statistics.summary.record import (
    BOTH_SPINS,
    EDGE_ON_SLOPE,
    EXTRINSIC,
    INTRINSIC,
    SKY,
    SLOPES,
    SPINS,
    Block,
)

_CARRIED = 2048  # components of a partial product that meet the next image's


def draw_joint(
    records: Sequence[Array] | Array,
    count: int,
    rng: np.random.Generator,
    gps: Sequence[float] | Array | None = None,
) -> ImageSamples:
    """Draws from the product of the posteriors over the reference prior to the power N - 1.

    The second spin scales all weights alike. With the events' times, the draws get their phase factors too.
    """
    images = len(records)
    x, intrinsic_weight = _draw_intrinsic(records, INTRINSIC, NORMAL_INTRINSIC, count, rng)
    y, log_share = _draw_product([EXTRINSIC.read(one) for one in records], 4, NORMAL_EXTRINSIC, count, rng)

    mass_ratio = mass_ratio_at(x[1])
    mass_1 = np.exp(x[0]) * primary_over_chirp_mass(mass_ratio)
    slopes = np.array([[*record[SLOPES : SLOPES + 3], record[EDGE_ON_SLOPE]] for record in records], float)
    extrinsic_weight = np.exp(log_share) * count * (4 * np.pi) ** (images - 1) / radial_overlap(images)
    ra, dec = sky_angles(y[:3])
    samples = ImageSamples(
        mass_1=mass_1,
        mass_2=mass_1 * mass_ratio,
        chi_eff=isotropic_chi_eff_at_score(x[2], mass_ratio),
        cos_theta_jn=2 * ndtr(y[3]) - 1,
        ra=ra,
        dec=dec,
        distances=np.exp(y[4:] + slopes @ np.vstack([x, edge_on(y[3])])),
        weight=intrinsic_weight * extrinsic_weight,
    )
    laws = [read_phase_law(record) for record in records]
    has_phases = gps is not None and sum(law is not None for law in laws) > 1
    has_spins = images > 1 and all(record[BOTH_SPINS] for record in records)
    if not (has_spins or has_phases):
        return samples

    with_spins = [record for record in records if record[SPINS.count_at]]
    spins, spin_weight = _draw_intrinsic(with_spins, SPINS, NORMAL_SPINS, count, rng)
    spins[1] = mass_ratio_at(spins[1])
    spin_weight *= spin_prior_ratio(spins[2], spins[3], spins[1])
    if not (spin_weight.any() and intrinsic_weight.any()):
        return samples
    if has_spins:
        samples = replace(samples, weight=samples.weight * (spin_weight.sum() / intrinsic_weight.sum()))
    if has_phases:
        spins = spins[:, rng.permutation(systematic_draws(spin_weight, count, rng))]
        factors = phase_factors(laws, spins, ra, dec, samples.cos_theta_jn, rng.random(count))
        samples = replace(samples, phase_factors=factors)
    return samples


def _draw_intrinsic(
    records: Sequence[Array] | Array, block: Block, normal: list[int], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points [coordinate, draw] in masses and spins, and weights whose mean is the overlap in them."""
    images = len(records)
    first, *others = (block.read(record) for record in records)
    # The records hold chirp mass^-N, of the 2 - 2N needed.
    first = times_exponential(first, (2 - images) * np.eye(block.dimensions)[0])
    points, log_share = _draw_product([first, *others], block.dimensions, normal, count, rng)
    prior = REFERENCE_MASS_DENSITY * primary_over_chirp_mass(mass_ratio_at(points[1])) ** 2
    return points, np.exp(log_share) * count * prior ** (1 - images)


def sky_density(record: Array, ra: Array, dec: Array) -> Array:
    """One event's sky posterior under the reference prior, per steradian."""
    mixture, vectors = SKY.read(record), sky_vectors(np.ravel(ra), np.ravel(dec))
    density = np.zeros(vectors.shape[1])
    # Along a ray r n, a Gaussian is a Gaussian in r; that is integrated with r^2.
    for log_weight, mean, covariance in zip(*mixture, strict=True):
        precision = np.linalg.inv(covariance)
        curvature = np.sum(vectors * (precision @ vectors), axis=0)
        radius = mean @ precision @ vectors / curvature
        square = mean @ precision @ mean - curvature * radius**2
        height = np.exp(log_weight - square / 2) / (
            2 * np.pi * np.sqrt(np.linalg.det(covariance) * curvature)
        )
        density += height * (radius**2 + 1 / curvature) * ndtr(radius * np.sqrt(curvature))
    return density.reshape(np.shape(ra))


def _draw_product(
    mixtures: list[Mixture], shared: int, normal: list[int], count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Points [coordinate, draw], and ln of the weight of each. A record holds posterior / sqrt(prior)."""
    joint = times_normal(mixtures[0], normal, 0.5)
    if len(mixtures) == 1:
        chosen, log_share = _resample(joint.log_weights, count, rng)
        return joint.draw_each(rng, chosen).T, log_share
    for place, mixture in enumerate(mixtures[1:], start=2):
        joint = times_normal(joint, normal, -0.5)
        log_weights = log_product_weights(Mixture(*(array[:, None] for array in joint)), mixture, shared)
        chosen, log_share = _resample(log_weights.ravel(), count if place == len(mixtures) else _CARRIED, rng)
        ours, theirs = np.unravel_index(chosen, log_weights.shape)
        joint = product(joint.take(ours), mixture.take(theirs), shared)
        joint.log_weights[:] = log_share
    return joint.draw_each(rng).T, log_share


def _resample(log_weights: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Systematic draws in random order, and ln of the weight that each stands for."""
    whole = float(logsumexp(log_weights))
    return rng.permutation(systematic_draws(np.exp(log_weights - whole), count, rng)), whole - np.log(count)

"""The joint posterior of one to four images and of their source, from the events' summaries, in NumPy.

The first step, `draw_joint`, gives samples x = (m1, m2, chi_eff, angles, d_1 .. d_N) in the detector frame. A
source at redshift z and true distance D makes them with magnifications mu_i = (D / d_i)^2, so

    p(x, z) = p_lensed(z) p(m1 / (1 + z), m2 / (1 + z)) (1 + z)^-2 p(mu_1 .. mu_N) product of 2 mu_i / d_i.

The second step, `draw_source`, weighs the samples by that density. The paper draws z from its marginal, Eq.
(26), and then x given z, Eq. (27). Here each sample gets its own stratified redshifts, and pairs (x, z) are
drawn by weight. That is the same distribution, and no redshift is wasted where a magnification would fall
below the model's least. Some models tie the magnifications to the delays.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's record is the array of numbers that holds
the Gaussian mixtures fitted to its samples.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from lensscan.errors import InputError
from lensscan.model.detectors.antenna import sky_angles, sky_vectors
from lensscan.model.numerics import Array, effective_count, systematic_draws
from lensscan.model.population.redshift import MAX_REDSHIFT
from lensscan.model.population.sources import Population
from lensscan.model.population.spins import isotropic_chi_eff_at_score
from lensscan.model.posterior import (
    REFERENCE_MASS_DENSITY,
    ImageSamples,
    chirp_mass_of,
    primary_over_chirp_mass,
)
from lensscan.statistics.coordinates import (
    NORMAL_EXTRINSIC,
    NORMAL_INTRINSIC,
    NORMAL_SPINS,
    edge_on,
    mass_ratio_at,
    radial_overlap,
    spin_prior_ratio,
)
from lensscan.statistics.mixture import Mixture, log_product_weights, product, times_exponential, times_normal
from lensscan.statistics.phases import phase_factors, read_phase_distribution
from lensscan.statistics.record import (
    BOTH_SPINS,
    COUPLED,
    EDGE_ON_SLOPE,
    EXTRINSIC,
    INTRINSIC,
    IS_COUPLED,
    SKY,
    SLOPES,
    SPINS,
    Block,
)

# These three are choices that trade time for noise.
_STRATA = 48  # redshifts that are tried for each sample, beyond each step of the magnifications' density
_CARRIED = 2048  # components of a product of mixtures that are multiplied by the next image's
_OVERLAP_TERMS = 1024  # terms of a product of coupled mixtures from which its integral is estimated
_BLOCK = 2048  # samples that are weighed at a time, which keeps the work in the processor's cache
_ANGLES, _MASSES = [0, 1, 2, 3], [4, 5, 6]  # the extrinsic and intrinsic coordinates of the coupled mixture

_QUANTILES = {"median": 0.5, "lower_90": 0.05, "upper_90": 0.95}
# Columns that start so get no interval. Angles that wrap around have no median, and the rest measure nothing.
_SKIPPED = ("ra", "dec", "phi_", "phase", "psi", "image_type_", "log_", "matched_")


class LensedEvidence(NamedTuple):
    """The evidence under the lensed population, in the units that `ImageSamples` states."""

    log_evidence: float  # a natural logarithm, which is -inf if the population supports no sample
    error: float  # one sigma, of that logarithm, if the samples are independent
    effective_samples: float


class SourceDraws(NamedTuple):
    """Draws of a lensed source's parameters, and the evidence from the samples behind them."""

    columns: dict[str, Array]  # equally weighted, under bilby's names where it has them
    indices: Array  # which of the given samples each draw comes from
    evidence: LensedEvidence


def draw_joint(
    records: Sequence[Array] | Array,
    count: int,
    rng: np.random.Generator,
    gps: Sequence[float] | Array | None = None,
) -> ImageSamples:
    """Draw `count` weighted samples from the product of N posteriors over the reference prior^(N - 1).

    `records` holds one summary for each image. If all have both spins, the overlap in the second spin scales
    all the weights alike. If `gps` is given, the samples also get their phase factors, which are not part of
    their weights.
    """
    images = len(records)
    x, intrinsic_weight = _draw_intrinsic(records, INTRINSIC, NORMAL_INTRINSIC, count, rng)
    y, log_weight = _draw_product([EXTRINSIC.read(one) for one in records], 4, NORMAL_EXTRINSIC, count, rng)

    mass_ratio = mass_ratio_at(x[1])
    mass_1 = np.exp(x[0]) * primary_over_chirp_mass(mass_ratio)
    slopes = np.array([[*record[SLOPES : SLOPES + 3], record[EDGE_ON_SLOPE]] for record in records], float)
    extrinsic_weight = np.exp(log_weight) * count * (4 * np.pi) ** (images - 1) / radial_overlap(images)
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
    distributions = [read_phase_distribution(record) for record in records]
    has_phases = gps is not None and sum(each is not None for each in distributions) > 1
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
        factors = phase_factors(distributions, spins, ra, dec, samples.cos_theta_jn, rng.random(count))
        samples = replace(samples, phase_factors=factors)
    return samples


def _draw_intrinsic(
    records: Sequence[Array] | Array, block: Block, normal: list[int], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return points [coordinate, draw] in masses and spins, and weights whose mean is their overlap."""
    images = len(records)
    first, *others = (block.read(record) for record in records)
    # The prior needs chirp mass to the power 2 - 2N, of which the records hold the power -N.
    first = times_exponential(first, (2 - images) * np.eye(block.dimensions)[0])
    points, log_weight = _draw_product([first, *others], block.dimensions, normal, count, rng)
    prior = REFERENCE_MASS_DENSITY * primary_over_chirp_mass(mass_ratio_at(points[1])) ** 2
    return points, np.exp(log_weight) * count * prior ** (1 - images)


def coupling_factor(records: Array, rng: np.random.Generator, draws: int = _OVERLAP_TERMS) -> float:
    """Return the factor by which the correlation of masses with sky and inclination changes a joint evidence.

    `draw_joint` takes them as independent. The factor is the overlap of the events' coupled mixtures, over
    the product of the overlaps of their extrinsic and their intrinsic parts. For two events it is the pair
    kernel's. It is 1 if no event shows such a correlation. At most `draws` terms of each overlap are summed.
    """
    from lensscan.statistics.kernels.coupling import LARGEST_COUPLING  # `rank` must not import Numba.

    if not records[:, IS_COUPLED].any():
        return 1.0
    both, angles, masses = (
        _log_overlap([COUPLED.read(record).marginal(part) for record in records], rng, draws)
        for part in (_ANGLES + _MASSES, _ANGLES, _MASSES)
    )
    bound = np.log(LARGEST_COUPLING) * (len(records) - 1)
    return float(np.exp(np.clip(both - angles - masses, -bound, bound)))


def _log_overlap(mixtures: list[Mixture], rng: np.random.Generator, draws: int) -> float:
    """Return ln of the integral of a product of N mixtures, by importance sampling of its terms.

    A term takes one component from each mixture. If those had one covariance, their overlap would be the
    product of their pairwise overlaps to the power 2 / N, so that is the proposal. It is exact for N = 2.
    """
    count, dimensions = len(mixtures), mixtures[0].means.shape[1]
    grids = np.ix_(*(np.arange(mixture.log_weights.size) for mixture in mixtures))
    spread = [mixture.take(grid) for mixture, grid in zip(mixtures, grids, strict=True)]
    proposal = np.zeros(())
    for number, mixture in enumerate(spread):  # Each adds an axis.
        # Its weights enter N - 1 of the pairs, and must be left with the power 1.
        proposal = proposal + mixture.log_weights * (2 / count - 1)
        for earlier in spread[:number]:
            proposal += log_product_weights(earlier, mixture, dimensions) * (2 / count)
    weight = np.exp(proposal - (highest := proposal.max())).ravel()
    chosen = systematic_draws(weight, min(draws, _OVERLAP_TERMS), rng)
    components = map(Mixture.take, mixtures, np.unravel_index(chosen, proposal.shape))
    terms = reduce(lambda first, second: product(first, second, dimensions), components).log_weights
    return float(logsumexp(terms - proposal.ravel()[chosen]) + highest + np.log(weight.sum() / chosen.size))


def sky_density(record: Array, ra: Array, dec: Array) -> Array:
    """Return one event's sky posterior under the reference prior, per steradian, at angles in rad."""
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
    mixtures: list[Mixture], common: int, normal: list[int], count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return points [coordinate, draw] from a product of mixtures, and ln of the weight of each point.

    The weights add up to the product's integral. The mixtures have their first `common` coordinates in
    common. In the coordinates `normal`, each is a posterior over the square root of a standard normal prior.
    """
    joint = times_normal(mixtures[0], normal, 0.5)
    if len(mixtures) == 1:
        chosen, log_weight = _resample(joint.log_weights, count, rng)
        return joint.draw_each(rng, chosen).T, log_weight
    for number, mixture in enumerate(mixtures[1:], start=2):
        joint = times_normal(joint, normal, -0.5)
        log_weights = log_product_weights(Mixture(*(array[:, None] for array in joint)), mixture, common)
        kept = count if number == len(mixtures) else min(count, _CARRIED)
        chosen, log_weight = _resample(log_weights.ravel(), kept, rng)
        distinct, repeats = np.unique(chosen, return_inverse=True)
        ours, theirs = np.unravel_index(distinct, log_weights.shape)
        joint = product(joint.take(ours), mixture.take(theirs), common).take(repeats)
        joint.log_weights[:] = log_weight
    return joint.draw_each(rng).T, log_weight


def _resample(log_weights: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the indices of systematic draws in random order, and ln of the weight that each carries."""
    whole = float(logsumexp(log_weights))
    return rng.permutation(systematic_draws(np.exp(log_weights - whole), count, rng)), whole - np.log(count)


def lensed_evidence(
    samples: ImageSamples, population: Population, rng: np.random.Generator, *, gps: Sequence[float]
) -> LensedEvidence:
    """Return the evidence of the samples under the lensed population, Eqs. (21) and (22) of the paper.

    `gps` holds the arrival times, in the order of the samples' distances.
    """
    return _evidence(weigh_samples(samples, population, rng, gps)[0])


def draw_source(
    samples: ImageSamples,
    population: Population,
    count: int,
    rng: np.random.Generator,
    *,
    gps: Sequence[float],
) -> SourceDraws:
    """Draw `count` equally weighted samples of the source and its magnifications.

    The images are numbered from 1, in the order of `gps` and of the samples' distances. Masses are in Msun,
    distances in Mpc and angles in rad. An InputError is raised if the population supports no sample.
    """
    weight, redshift = weigh_samples(samples, population, rng, gps)
    if not weight.any():
        raise InputError(
            f"No lensed source of the model {population.model.name} has these masses and distances. "
            "Use a model that covers them."
        )
    indices = rng.permutation(systematic_draws(weight, count, rng))
    return SourceDraws(_columns(samples, indices, redshift[indices], population), indices, _evidence(weight))


def _evidence(weight: Array) -> LensedEvidence:
    if not weight.any():
        return LensedEvidence(-np.inf, np.nan, 0.0)
    effective = effective_count(weight)
    error = max(1 / effective - 1 / weight.size, 0) ** 0.5
    return LensedEvidence(float(np.log(weight.mean())), error, effective)


def weigh_samples(
    samples: ImageSamples, population: Population, rng: np.random.Generator, gps: Sequence[float]
) -> tuple[Array, Array]:
    """Return each sample's weight with the redshift integrated out, and a redshift drawn for it."""
    if len(gps) != len(samples.distances):
        raise ValueError(f"{len(gps)} times were given for {len(samples.distances)} images")
    stretches = np.sqrt(population.least_magnifications(times=gps))
    size = samples.weight.size
    integral, redshift = np.empty(size), np.empty(size)
    for start in range(0, size, _BLOCK):
        block = slice(start, start + _BLOCK)
        mass_1, mass_2 = samples.mass_1[block, None], samples.mass_2[block, None]
        distances = samples.distances[:, block, None]
        z, width = _stratified_redshifts(population, stretches * distances.max(axis=0), rng)
        magnifications = (population.cosmology.luminosity_distance(z) / distances) ** 2  # Eq. (3)
        terms = population.mass_density(mass_1 / (1 + z), mass_2 / (1 + z)) / (1 + z) ** 2  # Eq. (20)
        terms *= population.redshift_density(z, lensed=True) * width  # Eq. (24)
        terms *= population.magnification_density(magnifications, times=gps)
        terms *= np.prod(2 * magnifications / distances**3, axis=0)  # Eq. (19), over the reference d^2
        running = np.cumsum(terms, axis=1)
        integral[block] = running[:, -1]
        chosen = np.sum(running < rng.random((len(z), 1)) * running[:, -1:], axis=1)
        redshift[block] = z[np.arange(len(z)), chosen]
    spins = population.spin_ratio(samples.chi_eff, samples.mass_2 / samples.mass_1)
    return samples.weight * spins * integral / REFERENCE_MASS_DENSITY, redshift


def _stratified_redshifts(
    population: Population, nearest: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return redshifts [sample, stratum], and the dz of each.

    `nearest` [sample, step] holds the rising distances in Mpc at which the integrand steps up. Beyond the
    last it is steep, so the redshifts crowd towards that distance. Between two steps they are even in ln z.
    """
    least = population.cosmology.redshift(nearest)
    least = np.minimum(least, MAX_REDSHIFT)
    span = np.log(MAX_REDSHIFT / least[:, -1:])
    u = (np.arange(_STRATA) + rng.random(span.shape)) / _STRATA
    z, ln_widths = [least[:, -1:] * np.exp(span * u**2)], [2 * span * u]
    for low, high in pairwise(least.T[..., None]):
        z.append(low * (high / low) ** u)
        ln_widths.append(np.broadcast_to(np.log(high / low), u.shape))
    return np.hstack(z), np.hstack(z) * np.hstack(ln_widths) / _STRATA


def _columns(samples: ImageSamples, indices: Array, z: Array, population: Population) -> dict[str, Array]:
    """Return the named parameters of the samples at `indices`, whose sources lie at the redshifts `z`."""
    mass_1, mass_2 = samples.mass_1[indices], samples.mass_2[indices]
    masses = {
        "mass_1": mass_1,
        "mass_2": mass_2,
        "total_mass": mass_1 + mass_2,
        "chirp_mass": chirp_mass_of(mass_1, mass_2),
    }
    distance = population.cosmology.luminosity_distance(z)
    apparent = dict(enumerate(samples.distances[:, indices], start=1))
    relative = {
        # Eq. (4) of the paper
        "relative_magnification" + (f"_{image}" if len(apparent) > 2 else ""): (apparent[1] / d) ** 2
        for image, d in apparent.items()
        if image > 1
    }
    return {
        "redshift": z,
        "luminosity_distance": distance,
        **{f"{name}_source": mass / (1 + z) for name, mass in masses.items()},
        "mass_ratio": mass_2 / mass_1,
        "chi_eff": samples.chi_eff[indices],
        **{f"magnification_{image}": (distance / d) ** 2 for image, d in apparent.items()},
        **relative,
        **masses,
        **{f"apparent_distance_{image}": d for image, d in apparent.items()},
        "theta_jn": np.arccos(samples.cos_theta_jn[indices]),
        "ra": samples.ra[indices],
        "dec": samples.dec[indices],
    }


def intervals(samples: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """Return the median and the central 90% interval of each column of equally weighted samples."""
    return {
        name: dict(zip(_QUANTILES, np.quantile(values, list(_QUANTILES.values())).tolist(), strict=True))
        for name, values in samples.items()
        if not name.startswith(_SKIPPED)
    }

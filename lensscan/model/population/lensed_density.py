"""The density of N lensed images, with the source's redshift integrated out.

This is the prior under the integrals of Eqs. (21) and (22) of the paper, with the Jacobians of Eqs. (19) and
(20). With the magnifications of Eq. (D2), 2 mu_min^2 mu^-3, detector-frame masses and apparent distances
have the density

    p(m1, m2, d_1 .. d_N) = (4 mu_min^2)^N (d_1 ... d_N)^3 G_N(m1, m2, max d),
    G_N = integral over D(z) > sqrt(mu_min) max d of p_lensed(z) p(m1/(1+z), m2/(1+z)) (1+z)^-2 D^-4N dz,

where D is the true luminosity distance. G_N falls about as (max d)^(6 - 4N), so we use

    H_N = (4 mu_min^2)^N (max d)^(4N - 6) G_N,

which tends to a constant at small distances. The table holds its fourth root. That interpolates steep
slopes nearly as well as a logarithm, and still reaches zero at the population's edges.

A fraction f of the sources have a faint image, as `model/lensing/faint_images.py` describes. That multiplies
H_N by 1 - f, and adds F_N times that module's boost for the magnifications' ratios, with d = max d and

    F_N = 4^N f / (2 N ln(mu_min / mu_least)) d^-6 integral of p_lensed(z) p(m1/(1+z), m2/(1+z)) (1+z)^-2 dz,

over the redshifts at which D^2 / d^2 lies between mu_least and mu_min.

The pair kernel needs the density of two images over the reference prior's d_1^2 d_2^2. It is written as

    p(m1, m2, d_1, d_2 | delay) / (d_1 d_2)^2 = sum over j of root_j(m1, m2, max d)^4 ratio_j(delay, rho),

with rho = ln(d_later / d_earlier). The paper's magnifications need one term, with root^4 = H_2 and
ratio = exp(-|rho|). Over all distances they give the relative magnification the density of Eqs. (40) and
(D1) of the paper. Faint images add a second term, with root^4 = F_2. Magnifications that depend on the delay
replace Eq. (38), and need one term for each class j of pairs in `model/lensing/magnifications.py`:

    root_j^4 = 2 d^-6 integral of p_lensed(z) p(m1/(1+z), m2/(1+z)) (1+z)^-2 n_j(D^2 / d^2) dz,
    ratio_j = exp(3 |rho|) P(j, rho | delay, detected) / P(j | detected).

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An image's apparent distance is its source's
luminosity distance over the square root of its magnification.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lensscan.model.lensing.faint_images import LEAST_MAGNIFICATION, ln_range, ratio_boost
from lensscan.model.lensing.images import LN_DELAY_STEP, LN_DELAYS, LN_MAGNIFICATIONS, RHO_STEP, RHOS
from lensscan.model.numerics import Array, cumulative_integral, interpolate_grid
from lensscan.model.population.redshift import MAX_REDSHIFT
from lensscan.model.population.sources import Population

# The steps and the numbers of nodes are choices: finer grids are more accurate, but larger and slower.
_LOG_MASS_STEP = 0.025
_SUBSTEPS = 10  # of the redshift integral, in each step of ln mass
_RATIO_NODES = 64
_LOG_DISTANCE_STEP = 0.1
_NEAREST = 10.0  # Mpc: below this distance, H_N is taken as constant
_EVEN_MASS_GAP = 1e-3  # the least |ln q|, since a sharp-edged mass model diverges logarithmically at q = 1

_WIDEST_RHO = 8.0  # the table of the paper's ratio ends at this |rho|
_RHO_NODES = 513
_NODES_PER_BIN = 4  # of the redshift integral, if the magnifications depend on the delay


class LensedTable(NamedTuple):
    """A table of H_N^(1/4) on an even grid of ln m1, sqrt(-ln q) and ln max d.

    `origin` and `step` describe those three axes. Beyond the grid, the value at its edge is used.
    """

    root: Array
    origin: Array
    step: Array
    images: int
    faint_root: Array = np.zeros(0)  # F_N^(1/4), if there are faint images; a lone image has it in `root`

    def density(self, mass_1: Array, mass_2: Array, distances: list[Array]) -> Array:
        """Return p(m1, m2, d_1 .. d_N) per Msun^2 Mpc^N, at detector-frame masses and apparent distances."""
        if len(distances) != self.images:
            raise ValueError(f"the table is for {self.images} images, not {len(distances)}")
        farthest = np.max(distances, axis=0)
        flattened = self.flattened(mass_1, mass_2, farthest)
        if self.faint_root.size:
            boost = ratio_boost(np.array([(farthest / distance) ** 2 for distance in distances]))
            faint = self._replace(root=self.faint_root).flattened(mass_1, mass_2, farthest)
            flattened = flattened + boost * faint
        return flattened * np.prod(distances, axis=0) ** 3 * farthest ** (6 - 4 * self.images)

    def flattened(self, mass_1: Array, mass_2: Array, farthest: Array) -> Array:
        """Return H_N at detector-frame masses in Msun, and the largest apparent distance in Mpc."""
        point = (np.log(mass_1), np.sqrt(np.log(mass_1 / mass_2)), np.log(farthest))
        positions = (
            (x - origin) / step for x, origin, step in zip(point, self.origin, self.step, strict=True)
        )
        return np.square(np.square(interpolate_grid(self.root, *positions)))


def lensed_table(population: Population, images: int) -> LensedTable:
    """Tabulate H_N and F_N for the power law of magnifications, which every model has."""

    def kernel(bin_edges: Array, distances: Array) -> Array:
        bright = _redshift_kernel(population, images, bin_edges, distances)
        if not (fraction := population.model.magnification.faint_fraction):
            return bright
        terms = (1 - fraction) * bright, fraction * _faint_kernel(population, images, bin_edges, distances)
        return np.add(*terms) if images == 1 else np.stack(terms, axis=1)

    root, origin, step = tabulate_roots(population, population.least_magnifications()[0], kernel)
    return LensedTable(root[0], origin, step, images, *root[1:])


def tabulate_roots(
    population: Population, least_magnification: float, redshift_kernel: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """Return the fourth roots of redshift integrals, and the origin and the step of their three axes.

    The roots are [term, ln m1, sqrt(-ln q), ln max d]. In ln(1 + z), each integral is a convolution of the
    source-frame mass density with a kernel. Given the edges of bins in ln(1 + z) and distances in Mpc,
    `redshift_kernel` returns that kernel as [bin, distance] or [bin, term, distance].
    """
    masses = population.model.masses
    horizon = float(population.cosmology.luminosity_distance(MAX_REDSHIFT)) / np.sqrt(least_magnification)

    # Each axis ends on nodes where the density is zero.
    log_mass = np.arange(
        np.log(masses.m_min) - _LOG_MASS_STEP,
        np.log(masses.heaviest * (1 + MAX_REDSHIFT)) + 2 * _LOG_MASS_STEP,
        _LOG_MASS_STEP,
    )
    root_ratio = np.linspace(0, 1.001 * np.sqrt(np.log(masses.heaviest / masses.lightest)), _RATIO_NODES)
    log_distance = np.arange(np.log(_NEAREST), np.log(horizon) + _LOG_DISTANCE_STEP, _LOG_DISTANCE_STEP)

    substep = _LOG_MASS_STEP / _SUBSTEPS
    shifts = int(np.ceil(np.log1p(MAX_REDSHIFT) / substep))
    kernel = redshift_kernel(np.arange(shifts + 1) * substep, np.exp(log_distance)).reshape(shifts, -1)
    lattice = np.arange(log_mass.size)[:, None] * _SUBSTEPS - np.arange(shifts) + shifts
    source_mass = np.exp(log_mass[0] + (np.arange(lattice.max() + 1) - shifts - 0.5) * substep)

    terms = kernel.shape[1] // log_distance.size
    root = np.empty((terms, log_mass.size, _RATIO_NODES, log_distance.size), dtype=np.float32)
    for column, mass_ratio in enumerate(np.exp(-np.maximum(root_ratio**2, _EVEN_MASS_GAP))):
        density = population.mass_density(source_mass, mass_ratio * source_mass)
        integrals = (density[lattice] @ kernel).reshape(log_mass.size, terms, -1)
        root[:, :, column] = np.sqrt(np.sqrt(integrals)).swapaxes(0, 1)
    axes = (log_mass, root_ratio, log_distance)
    return root, np.array([a[0] for a in axes]), np.array([a[1] - a[0] for a in axes])


def _redshift_kernel(population: Population, images: int, bin_edges: Array, distances: Array) -> Array:
    """Return H_N's integrand without the mass density, summed in bins of ln(1 + z), as [bin, distance]."""
    least_magnification = population.model.magnification.minimum
    z = population.redshifts
    integrand = population.redshift_density(z, lensed=True) / (1 + z) ** 2
    integrand /= population.cosmology.luminosity_distance(z) ** (4 * images)
    # The sum starts at the far end, so that the steep nearby part does not swamp the rest.
    beyond = -cumulative_integral(integrand[::-1], z[::-1])[::-1]
    nearest = population.cosmology.redshift(np.sqrt(least_magnification) * distances)
    limits = np.maximum(np.expm1(bin_edges)[:, None], nearest)
    scale = (4 * least_magnification**2) ** images * distances ** (4 * images - 6)
    return -np.diff(np.interp(limits, z, beyond), axis=0) * scale


def _faint_kernel(population: Population, images: int, bin_edges: Array, distances: Array) -> Array:
    """Return the same as `_redshift_kernel` for F_N, without its factor f."""
    minimum, z = population.model.magnification.minimum, population.redshifts
    nearer = cumulative_integral(population.redshift_density(z, lensed=True) / (1 + z) ** 2, z)
    ends = population.cosmology.redshift(np.sqrt([[LEAST_MAGNIFICATION], [minimum]]) * distances)
    limits = np.clip(np.expm1(bin_edges)[:, None], *ends)
    scale = 4**images / (2 * images * ln_range(minimum)) / distances**6
    return np.diff(np.interp(limits, z, nearer), axis=0) * scale


class PairWeights(NamedTuple):
    """The tables root_j and ratio_j, from which the pair kernel computes the density of two images.

    All grids are even, and are interpolated linearly. Beyond a grid, the value at its edge is used.
    """

    root: Array  # float32 [j, ln m1, sqrt(-ln q), ln max d]
    origin: Array  # of those three axes
    step: Array
    ratio: Array  # float32 [ln delay in s, j, rho]; one row if the delay does not matter
    ratio_origin: Array  # of ln delay and rho
    ratio_step: Array


def pair_weights(population: Population) -> PairWeights:
    """Return the tables of two images' density, with the magnifications that the population's model has."""
    if population.model.magnification.depends_on_delay:
        return _weights_given_delay(population)
    table = lensed_table(population, 2)
    rho = np.linspace(-_WIDEST_RHO, _WIDEST_RHO, _RHO_NODES)
    root, ratio = [table.root], [np.exp(-np.abs(rho))]
    if table.faint_root.size:
        root.append(table.faint_root)
        ratio.append(ratio[0] * ratio_boost(np.exp(np.outer([0, 2], np.abs(rho)))))
    axis = np.array([0, rho[0]]), np.array([1, rho[1] - rho[0]])
    return PairWeights(np.array(root), table.origin, table.step, np.array([ratio], np.float32), *axis)


def _weights_given_delay(population: Population) -> PairWeights:
    ratio = population.pair_classes.given_delay * np.exp(3 * np.abs(RHOS))
    return PairWeights(
        *tabulate_roots(population, np.exp(LN_MAGNIFICATIONS[0]), partial(_class_kernel, population)),
        ratio.astype(np.float32),
        np.array([LN_DELAYS[0], RHOS[0]]),
        np.array([LN_DELAY_STEP, RHO_STEP]),
    )


def _class_kernel(population: Population, bin_edges: Array, distances: Array) -> Array:
    """Return root^4's integrand without the mass density, in bins of ln(1 + z), as [bin, class, distance]."""
    step = (bin_edges[1] - bin_edges[0]) / _NODES_PER_BIN
    z = np.expm1(bin_edges[:-1, None] + step * (np.arange(_NODES_PER_BIN) + 0.5))
    sources = population.redshift_density(z, lensed=True) / (1 + z) * step  # dz = (1 + z) d ln(1 + z)
    true_distance = population.cosmology.luminosity_distance(np.minimum(z, MAX_REDSHIFT))
    intensity = population.pair_classes.intensity_at(2 * np.log(true_distance[..., None] / distances))
    return np.einsum("bn,jbnd->bjd", sources, intensity) * 2 / distances**6

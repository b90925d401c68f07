"""The tables through which a population model enters the statistics of events and pairs.

    W = spin ratio x p_lensed(m1, m2, d_1, d_2 | delay) / (d_1 d_2)^2
      = spin ratio x sum over classes j of root_j(m1, m2, max d)^4 ratio_j(delay, ln(d_later / d_earlier))

W is a pair's population weight, whose mean over the joint posterior gives the lensed evidence. The spin ratio
is the population's density of chi_eff divided by the reference prior's. `model.population.lensed_density`
derives the two tables in the sum. They are built once for each model and sent to the workers, along with the
quasi-random points that every pair uses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lensscan.model.detectors.antenna import arrival_offsets, detector_arms, sky_angles
from lensscan.model.numerics import Array
from lensscan.model.population.lensed_density import LensedTable, PairWeights, lensed_table, pair_weights
from lensscan.model.population.sources import Population
from lensscan.model.population.spins import isotropic_chi_eff_at_score
from lensscan.model.posterior import primary_over_chirp_mass
from lensscan.statistics.coordinates import mass_ratio_at
from lensscan.statistics.phases import NETWORK

# These sizes are choices that trade accuracy against time. The kernels are compiled for them.
MAX_DRAWS = 4096  # for one pair
POINTS_SHAPE, FACTOR_POINTS_SHAPE = (8, MAX_DRAWS), (11, MAX_DRAWS)
SCORE_LIMIT = 5.0  # tables over the normal scores v and w run from minus this to plus this
RATIO_NODES, SPIN_NODES = 96, 65  # along each axis of `masses` and of `spins`


class KernelTables(NamedTuple):
    """The tables that the compiled pair kernel reads, as contiguous float32 arrays.

    v and w are the normal scores of the mass ratio and of chi_eff, as in `coordinates`.
    """

    # [class // 2, ln m1, sqrt(-ln q), ln max d, class % 2], so that one load serves two classes
    root: Array
    ratio: Array  # [ln delay, class, ln of the distances' ratio]; it has one row if the delay does not matter
    axes: Array  # [origin or 1 / step, axis], for the three grids of `root` and then the two of `ratio`
    masses: Array  # [log2(m1 / chirp mass) or sqrt(-ln q), v]
    spins: Array  # the spin ratio over [v, w]; it is empty if that ratio is one everywhere
    points: Array  # [number, draw]: two uniform and six normal quasi-random numbers, for the weight
    factor_points: Array  # likewise three uniform and eight normal ones, for the second spin and the phase
    morse: Array  # [ln delay as in `ratio`, or one row; Morse difference]: its prior probability
    sites: Array  # [detector, x arm or y arm or position in light seconds, Earth-fixed axis]


class PairTables(NamedTuple):
    """Everything that summarising an event or comparing a pair needs to know of the model."""

    population: Population
    single_image: LensedTable  # the density of one image of a lensed source
    ceiling: LensedTable  # a function E such that W is at most sqrt(E(m, d_1) E(m, d_2)), for screening
    kernel: KernelTables
    phase: bool = True  # whether phase and polarisation are among a pair's common parameters


class NetworkTables(NamedTuple):
    """What one network's detected images change in the tables that the events were fitted with."""

    population: Population
    kernel: KernelTables | None = None  # None if only the Morse differences change
    # ln of the most by which the network's own ceiling E exceeds the one that the events' records hold
    log_ceiling_excess: float = 0.0

    def applied(self, tables: PairTables) -> PairTables:
        """Return the tables of this network, given those of the fits."""
        morse = np.ascontiguousarray(self.population.morse_fractions, np.float32)
        kernel = self.kernel or tables.kernel._replace(morse=morse)
        return tables._replace(population=self.population, kernel=kernel)


def network_tables(
    population: Population, fitted_with: PairTables, build: Callable[[], PairTables] | None
) -> NetworkTables:
    """Return what a network's `population` changes in the tables of the same model, `fitted_with`.

    `build` returns the network's own tables, and is None if they are those. It is called only for a model
    whose magnifications depend on the network.
    """
    if build is None or not population.model.magnification.depends_on_delay:
        return NetworkTables(population)
    own, held = build(), fitted_with.ceiling.root
    excess = 4 * np.log(np.max(own.ceiling.root[held > 0] / held[held > 0]))
    return NetworkTables(population, own.kernel, float(excess))


def build_pair_tables(population: Population) -> PairTables:
    """Compute a population's tables, which takes a few seconds."""
    weights = pair_weights(population)
    mass_ratio = mass_ratio_at(np.linspace(-SCORE_LIMIT, SCORE_LIMIT, RATIO_NODES))
    spins = _spin_table(population)
    root = np.pad(weights.root, [(0, len(weights.root) % 2), (0, 0), (0, 0), (0, 0)])
    arrays = (
        np.stack([root[::2], root[1::2]], axis=-1),
        weights.ratio,
        [np.r_[weights.origin, weights.ratio_origin], 1 / np.r_[weights.step, weights.ratio_step]],
        [np.log2(primary_over_chirp_mass(mass_ratio)), np.sqrt(-np.log(mass_ratio))],
        spins[:0] if np.all(spins == 1) else spins,
        _quasi_random_points(POINTS_SHAPE, uniform=2),
        _quasi_random_points(FACTOR_POINTS_SHAPE, uniform=3),
        population.morse_fractions,
        _sites(),
    )
    kernel = KernelTables(*(np.ascontiguousarray(array, np.float32) for array in arrays))
    return PairTables(population, lensed_table(population, 1), _ceiling(weights, float(spins.max())), kernel)


def _spin_table(population: Population) -> Array:
    """Return the population's density of chi_eff divided by the reference prior's, on a grid [v, w]."""
    nodes = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, SPIN_NODES)
    mass_ratio, score = np.meshgrid(mass_ratio_at(nodes), nodes, indexing="ij")
    return population.spin_ratio(isotropic_chi_eff_at_score(score, mass_ratio), mass_ratio)


def _ceiling(weights: PairWeights, largest_spin_ratio: float) -> LensedTable:
    """Return the table of E, which bounds a pair's weight by a product of one factor for each event.

    Let rho be the logarithm of the distances' ratio, and choose r_j so that ratio_j <= r_j exp(-|rho|). Then
    W <= d_1 d_2 g(max d), where g(d) is the sum of r_j root_j^4 / d^2. Once g is raised so that it never
    grows with distance, g(max d) <= sqrt(g(d_1) g(d_2)). So E = d^2 g.
    """
    rho = weights.ratio_origin[1] + weights.ratio_step[1] * np.arange(weights.ratio.shape[2])
    scales = largest_spin_ratio * np.max(weights.ratio * np.exp(np.abs(rho)), axis=(0, 2))
    square = np.exp(2 * weights.step[2] * np.arange(weights.root.shape[3]))
    falling = np.tensordot(scales, np.square(np.square(weights.root, dtype=float)), axes=1) / square
    falling = np.maximum.accumulate(falling[..., ::-1], axis=-1)[..., ::-1]
    return LensedTable(np.sqrt(np.sqrt(falling * square)).astype(np.float32), weights.origin, weights.step, 2)


def _sites() -> Array:
    """Return the arms and positions of the detectors, as `KernelTables.sites` holds them."""
    x_arms, y_arms = detector_arms(NETWORK)
    return np.stack([x_arms, y_arms, -arrival_offsets(NETWORK, *sky_angles(np.eye(3)), 0.0).T], axis=1)


def _quasi_random_points(shape: tuple[int, int], uniform: int) -> Array:
    """Return Sobol points [number, draw], whose first `uniform` rows are uniform and the rest normal."""
    from scipy.stats import qmc  # slow to import, and workers never need it

    points = qmc.Sobol(shape[0], seed=0).random(MAX_DRAWS).T
    return np.vstack([np.minimum(points[:uniform], 1 - 1e-6), ndtri(points[uniform:])])

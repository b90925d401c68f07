"""The densities of one event's parameters under a model, looked up in tables at each of its samples.

    unlensed: p(m1, m2, d) / d^2 = p(m1 / (1 + z), m2 / (1 + z)) x [p(z) / ((1 + z)^2 d^2 dd/dz)]
    lensed:   p(m1, m2, d) / d^2 = d^3 H_1(m1, m2, d)

`Population.unlensed_density` and `LensedTable.density` are the definitions, which cost four times as much.
The bracket and z depend on the distance alone, and a parametric mass model is a product of one function of
each mass. So the first line needs only tables in one variable. They are fine enough to be read at the nearest
node, which is wrong by about 1e-3 at one sample, and by far less in a mean over samples.

The normal score of chi_eff, in which the reference prior of the spins is standard normal, is looked up too.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import Array
from lensscan.model.population.lensed_density import LensedTable
from lensscan.model.population.masses import MassFamily
from lensscan.model.population.redshift import MAX_REDSHIFT
from lensscan.model.population.sources import Population
from lensscan.model.population.spins import isotropic_chi_eff_score
from lensscan.model.posterior import REFERENCE_MAX_SPIN
from lensscan.statistics.kernels.grid import interpolate_3d

_CELLS = 16_384  # a choice: more are more accurate, and slower to tabulate
_SCORE_NODES = (33, 257)  # those of the table behind `isotropic_chi_eff_score`, so that no accuracy is lost
_NEAREST = 0.1  # Mpc; a nearer source has a redshift under 3e-5, and the same density over d^2


class _Axis(NamedTuple):
    """Even cells in a logarithm. A table has a value for each, and one more on either side of them all."""

    start: float
    step: float

    def centres(self) -> Array:
        """Return the variable itself at the cells' centres."""
        return np.exp(self.start + self.step * (np.arange(_CELLS) + 0.5))

    def look_up(self, table: Array, logarithm: Array) -> Array:
        """Return the table's values [..., sample] in the cells that hold these logarithms."""
        cell = logarithm * (1 / self.step) + (1 - self.start / self.step)
        return table.take(cell.astype(np.intp), axis=-1, mode="clip")


def _axis(low: float, high: float) -> _Axis:
    return _Axis(float(np.log(low)), float(np.log(high / low)) / _CELLS)


@lru_cache(maxsize=4)
def _distance_table(population: Population) -> tuple[_Axis, Array]:
    """Return the axis of ln d, and a table whose rows are ln(1 + z) and the bracket of the first equation."""
    cosmology = population.cosmology
    axis = _axis(_NEAREST, float(cosmology.luminosity_distance(MAX_REDSHIFT)))
    distance = axis.centres()
    z = cosmology.redshift(distance)
    density = population.redshift_density(z, lensed=False) / cosmology.luminosity_distance_slope(z)
    table = np.pad([np.log1p(z), density / ((1 + z) * distance) ** 2], [(0, 0), (1, 1)], mode="edge")
    table[1, -1] = 0
    return axis, table


@lru_cache(maxsize=4)
def _mass_tables(population: Population) -> tuple[tuple[_Axis, Array], tuple[_Axis, Array]]:
    """Return an axis and a table for each source-frame mass. The product of the tables is p(m1, m2)."""
    masses = population.model.masses
    assert isinstance(masses, MassFamily)
    first, second = _axis(masses.m_min, masses.heaviest), _axis(masses.lightest, masses.heaviest)
    primaries, secondaries = first.centres(), second.centres()
    factors = masses.secondary(secondaries)
    # Any secondary that the model allows gives the primary's factor. The heaviest is clear of the taper.
    partners = np.minimum(primaries, secondaries[factors > 0][-1])
    density, divisor = population.mass_density(primaries, partners), masses.secondary(partners)
    primary = np.divide(density, divisor, out=np.zeros(_CELLS), where=density > 0)
    return (first, np.pad(primary, 1)), (second, np.pad(factors, 1))


def unlensed_over_volume(population: Population, log_masses: Array, log_distance: Array) -> Array:
    """Return `population.unlensed_density` over d^2, given ln m1 and ln m2 as [2, sample], and ln d."""
    axis, table = _distance_table(population)
    log_stretch, density = axis.look_up(table, log_distance)
    in_source_frame = log_masses - log_stretch
    if not isinstance(population.model.masses, MassFamily):
        return density * population.mass_density(*np.exp(in_source_frame))
    for (axis, table), log_mass in zip(_mass_tables(population), in_source_frame, strict=True):
        density *= axis.look_up(table, log_mass)
    return density


def flattened(table: LensedTable, log_masses: Array, log_distance: Array) -> Array:
    """Return `table.flattened`, given ln m1 and ln m2 as [2, sample], and ln d."""
    points = log_masses[0], np.sqrt(log_masses[0] - log_masses[1]), log_distance
    return np.square(np.square(interpolate_3d(table.root, table.origin, table.step, points), dtype=float))


@cache
def _score_table() -> Array:
    """Return the normal score of chi_eff as [negative or positive, sqrt q, arcsin sqrt(scaled |chi_eff|)]."""
    ratios, sizes = np.linspace(0, 1, _SCORE_NODES[0]), np.sin(np.linspace(0, np.pi / 2, _SCORE_NODES[1]))
    scores = isotropic_chi_eff_score(REFERENCE_MAX_SPIN * sizes**2, ratios[:, None] ** 2)
    return np.array([-scores, scores], np.float32)


def chi_eff_score(chi_eff: Array, mass_ratio: Array) -> Array:
    """Return `isotropic_chi_eff_score` under the reference prior, in single precision."""
    size = np.minimum(np.abs(chi_eff, dtype=np.float32) / REFERENCE_MAX_SPIN, 1)
    points = chi_eff > 0, np.sqrt(mass_ratio), np.arcsin(np.sqrt(size))
    steps = 1, 1 / (_SCORE_NODES[0] - 1), np.pi / 2 / (_SCORE_NODES[1] - 1)
    return interpolate_3d(_score_table(), (0, 0, 0), steps, points)

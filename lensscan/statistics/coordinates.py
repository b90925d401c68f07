"""The coordinates in which posteriors are fitted, and the reference prior in them.

    prior = REFERENCE_MASS_DENSITY m1^2 phi(v) phi(w) phi(u) / (4 pi)

Here phi is the standard normal density. The intrinsic coordinates are the logarithm of the detector-frame
chirp mass, v = probit(q), and w, the normal score of chi_eff under the reference prior. The extrinsic ones
are the sky position as a unit vector, and u = probit((1 + cos theta_jn) / 2). None of them has an edge, so
Gaussians describe them well. A score that an event's samples lack is an independent standard normal variable.

A light binary measures one combination of both spins, along a thin ridge that w would bend. So a further
mixture takes chi_eff and chi_diff = (s1z - s2z) / 2 themselves, divided by SPIN_SCALE. It is fitted as if
their prior were standard normal, and `spin_prior_ratio` restores the reference prior at each draw.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from lensscan.model.numerics import Array
from lensscan.model.posterior import REFERENCE_MAX_SPIN, Posterior, chirp_mass_of

# Each sky direction is spread over radii of 1 +- RADIAL_WIDTH, so that Gaussians in space can describe a
# sphere. The width is a choice: a thinner shell needs more components, and a thicker one makes
# `radial_overlap` less exact. Stored records depend on it, as on SPIN_SCALE and EDGE_ON_FALL.
RADIAL_WIDTH = 0.15
SPIN_SCALE = 0.3  # the reference prior's spread of chi_eff runs from 0.23 to 0.33 with the mass ratio
EDGE_ON_FALL = 1.25  # a choice of shape for `edge_on`; the mixture takes up the trend that it misses
# These are the indices of the coordinates whose prior is standard normal, in each kind of mixture.
NORMAL_INTRINSIC = [1, 2]
NORMAL_EXTRINSIC = [3]
NORMAL_SPINS = [1, 2, 3]
_EDGE = 1e-5  # fractions stay this far from 0 and 1, so that their scores are finite


def probit(fraction: Array) -> Array:
    """Return the standard normal quantile of a fraction, limited to +-4.3."""
    return ndtri(np.clip(fraction, _EDGE, 1 - _EDGE))


def mass_ratio_at(v: Array) -> Array:
    """Return the mass ratio q = m2 / m1 whose probit is v."""
    return np.maximum(ndtr(v), _EDGE)


def edge_on(u: Array) -> Array:
    """Return a function of the inclination's score u that is 1 edge-on and 0 face-on.

    At a given SNR, the logarithm of the distance is nearly linear in it.
    """
    return np.exp(-EDGE_ON_FALL * math.log(2) * u**2)


def log_amplitude_over_edge_on(cosine: Array) -> Array:
    """Return ln of the rms amplitude at this cosine of the inclination, over that of an edge-on source."""
    square = cosine**2
    return np.log(1 + (6 + square) * square) / 2


def radial_overlap(images: int) -> float:
    """Return the factor by which the radial spread multiplies the overlap of `images` sky posteriors.

    It is the integral of r^2 times the product of their radial profiles, to second order in RADIAL_WIDTH.
    """
    power = 2 - 2 * images  # each profile is a Gaussian over r^2
    curvature = 1 + power * (power - 1) * RADIAL_WIDTH**2 / (2 * images)
    return float(curvature * (2 * np.pi * RADIAL_WIDTH**2) ** ((1 - images) / 2) / np.sqrt(images))


def spin_prior_ratio(chi_eff: Array, chi_diff: Array, mass_ratio: Array, largest: float = np.inf) -> Array:
    """Return the reference prior's density of the scaled spins, divided by the standard normal density.

    `chi_eff` and `chi_diff` are in units of SPIN_SCALE. Under the reference prior an aligned spin s has the
    density -ln|s / 0.99| / 1.98. Spins whose magnitude exceeds `largest` count as that large.
    """
    second = (chi_eff - 2 * chi_diff / (1 + mass_ratio)) * SPIN_SCALE
    sizes = np.clip(np.abs([second + 2 * SPIN_SCALE * chi_diff, second]), 1e-6, largest) / REFERENCE_MAX_SPIN
    density = np.prod(np.maximum(-np.log(sizes), 0) / (2 * REFERENCE_MAX_SPIN), axis=0)
    # The Jacobian is ds1 ds2 = 2 d chi_eff d chi_diff.
    return 2 * SPIN_SCALE**2 * density * 2 * np.pi * np.exp((chi_eff**2 + chi_diff**2) / 2)


class Coordinates(NamedTuple):
    """The functions of a posterior's samples that its fits and its evidences have in common."""

    log_masses: Array  # ln m1 and ln m2, as [2, sample]
    log_chirp_mass: Array
    mass_ratio: Array
    v: Array
    log_distance: Array
    chi_eff: Array | None
    cos_theta_jn: Array | None
    weight: Array  # these add up to one

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        """Return the coordinates of a posterior's samples, in double precision."""
        masses, weight = np.array([posterior.mass_1, posterior.mass_2], float), posterior.weight.astype(float)
        log_masses, mass_ratio = np.log(masses), masses[1] / masses[0]
        log_chirp = 0.6 * (log_masses[0] + log_masses[1]) - 0.2 * np.log(masses[0] + masses[1])
        log_distance = np.log(posterior.luminosity_distance, dtype=float)
        others = posterior.chi_eff, posterior.cos_theta_jn, weight / weight.sum()
        return cls(log_masses, log_chirp, mass_ratio, probit(mass_ratio), log_distance, *others)

    def resampled(self, rows: Array) -> Self:
        """Return these rows, which were drawn by their weights and so count equally."""
        taken: list[Any] = [None if column is None else column.take(rows, axis=-1) for column in self]
        return type(self)(*taken)._replace(weight=np.full(rows.size, 1 / rows.size))


def scaled_spins(posterior: Posterior) -> Array:
    """Return chi_eff and chi_diff over SPIN_SCALE, as [2, sample]. A spin that was not sampled is zero."""
    spins = (posterior.chi_eff, posterior.chi_diff)
    return np.array([np.zeros(posterior.weight.size) if x is None else x for x in spins], float) / SPIN_SCALE


def trend_coordinates(posterior: Posterior) -> Array:
    """Return ln chirp mass, q, and the `scaled_spins`, as [coordinate, sample].

    The trend of the phase is a polynomial in these.
    """
    mass_1, mass_2 = posterior.mass_1, posterior.mass_2
    return np.array([np.log(chirp_mass_of(mass_1, mass_2)), mass_2 / mass_1, *scaled_spins(posterior)])

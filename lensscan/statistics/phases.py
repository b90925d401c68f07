"""An event's posterior of polarisation and phase, and the factor by which they multiply a lensed evidence.

    ln p(psi | sky, inclination) = const + a ln N + sum over d of b_d s_d^2 |g_d|^2 / N
        + Re sum over baselines (d, e) and omega of c s_d s_e g_d conj(g_e) exp(i omega (t_d - t_e)) / N

    phase + arg(sum over d of w_d g_d) - trend(masses, spins, arrival times)  ~  von Mises(0, kappa)

    ln p(phi | the others) = const + Re(z_3 a_3 exp(i phi') + z_4 a_4 exp(2 i phi')),  phi' = phi - trend / 2

    U  ~  normal(a linear function of cos theta_jn, ln chirp mass, q and chi_eff;  a constant covariance)

Here g_d is the complex response of detector d to a binary of unit amplitude and zero phase, t_d is the
arrival time there, s_d is the detector's sensitivity, and N is the sum of s_d^2 |g_d|^2.

The first form holds because, once amplitude and time are marginalised, the likelihood of any network is a
ratio of two Hermitian forms in g, whose cross terms rotate with the differences of arrival time. The second
holds because one combination of the detectors' amplitudes is measured far better than the others. Its trend
is quadratic in masses and spins, and linear in the arrival times.

The third form is for waveforms with higher modes. The orbital phase phi turns the (3, 3) and (4, 4) modes
against the (2, 2) mode, and a_3 and a_4 are their relative amplitudes. The log likelihood is linear in those
modes, with coefficients z that the data set. The (2, 2) mode's phase is twice the orbit's, so the phi that
fits the data follows half its trend. Most events measure only a sum of psi and the phase in their (2, 2)
mode, so phi is taken as independent of both.

The fourth form is for precessing waveforms. U has two components, which give the size and the direction of
the spins in the orbital plane, and its prior is standard normal. `precession_fit` defines it.

`phase_fit` fits all the coefficients to the samples, so neither the noise curves nor the observing detectors
need be known. The detectors are always H1, L1 and V1, whose responses span those of any other. This module is
the definition in NumPy, and `kernels.phase` is its compiled form for pairs.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's record is the array of numbers that holds
the Gaussian mixtures fitted to its samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import i0e, softmax

from lensscan.model.detectors.antenna import arrival_offsets, detector_arms, local_axes, sky_angles
from lensscan.model.detectors.networks import get_network
from lensscan.model.numerics import Array
from lensscan.statistics.record import (
    PHASE,
    PHASE_LENGTH,
    PHASE_SIDEREAL_ANGLE,
    PRECESSION,
    SPINS,
    lower_triangle,
)

NETWORK = get_network("design")  # only the sites of its detectors matter here
BASELINES = ((0, 1), (0, 2), (1, 2))
_FIRST, _SECOND = np.transpose(BASELINES)
_ARMS, _OFFSETS = detector_arms(NETWORK), arrival_offsets(NETWORK, *sky_angles(np.eye(3)), 0.0).T
FREQUENCIES = 8  # even steps of omega, enough to follow a weak detector's noise over 55 ms of arrival times
# psi is summed over this many nodes of a quarter turn, since the next quarter turn gives the same signal with
# the opposite sign. The number is a choice that trades noise against time.
PSI_NODES = 12
MODE_NODES = 16  # over a whole turn of the orbital phase; they resolve a concentration of about 30
# This is the probability that a true pair's phases disagree all the same, through a calibration error or a
# glitch. It is a judgement, and the least value that a phase factor can take.
PHASE_FLOOR = 0.01
INTRINSIC_TERMS = slice(3, None)  # the rows of `trend_terms` that depend on masses and spins

# Each field of PhaseDistribution starts this far after the record's field PHASE. A complex number takes two.
CONCENTRATION, SIDEREAL_ANGLE, LOWEST_OMEGA, OMEGA_STEP, NORM_POWER = range(5)
SENSITIVITY, MEAN_ARRIVAL, DIAGONAL, COMBINATION, CENTRE, TREND, CROSS = 5, 8, 11, 14, 20, 24, 41
MODES = CROSS + 2 * FREQUENCIES * len(BASELINES)  # from here on, older records hold zeros
UNSHARED = MODES + 4
PRECESSION_FREQUENCY = UNSHARED + 2
_END = PRECESSION_FREQUENCY + 1
# The last two fields lie in an earlier part of the record, so their offsets are negative.
PRECESSION_TERMS = 5
PRECESSION_MEAN = PRECESSION - PHASE
PRECESSION_PRECISION = PRECESSION_MEAN + 2 * PRECESSION_TERMS
assert PHASE + SIDEREAL_ANGLE == PHASE_SIDEREAL_ANGLE and _END <= PHASE_LENGTH
assert SPINS.start == PHASE + PRECESSION_PRECISION + 3


def phasor(angle: Array) -> Array:
    """Return exp(i angle) in the angle's precision. NumPy's complex exponential is several times slower."""
    result = np.empty(np.shape(angle), np.result_type(angle, np.complex64))
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


class Geometry(NamedTuple):
    """The responses and arrival times for samples of sky and inclination, as [detector, sample]."""

    left: Array  # the complex response to one circular polarisation, at psi = 0
    right: Array  # the same for the other circular polarisation
    arrival: Array  # seconds after the arrival at the Earth's centre

    def response(self, psi: Array) -> Array:
        """Return g_d at the polarisation angle `psi`, in rad, with the precision of `psi`."""
        turn = phasor(2 * psi)
        left, right = (part.astype(turn.dtype, order="C", copy=False) for part in (self.left, self.right))
        return left * turn + right * turn.conj()


def detector_geometry(ra: Array, dec: Array, cos_theta_jn: Array, sidereal_angle: float) -> Geometry:
    """Return how H1, L1 and V1 see these samples at one Greenwich sidereal angle. Angles are in rad.

    The pattern F+ + i Fx is that of `model.detectors.antenna` at psi = 0, written as a complex square.
    """
    up, north, east = local_axes(np.asarray(dec, np.float32), np.asarray(ra - sidereal_angle, np.float32))
    along_x, along_y = _ARMS @ east.T - 1j * (_ARMS @ north.T)
    pattern = (along_x - along_y) * (along_x + along_y)
    left, right = (1 + cos_theta_jn) ** 2 / 8, (1 - cos_theta_jn) ** 2 / 8
    return Geometry(left * pattern.conj(), right * pattern, _OFFSETS @ up.T)


def mode_terms(mass_ratio: Array, cosine: Array, orbital_phase: Array) -> Array:
    """Return a_3 exp(i phi) and a_4 exp(2 i phi), as [mode, node, sample], at phi [node, sample].

    The amplitudes are those of the leading post-Newtonian order, without their constant factors.
    """
    sine, turn = np.sqrt(np.maximum(1 - cosine**2, 0)), phasor(orbital_phase)
    asymmetry = (1 - mass_ratio) / (1 + mass_ratio)
    return np.array([asymmetry * sine * turn, (1 + 3 * asymmetry**2) / 4 * (sine * turn) ** 2])


def precession_terms(offsets: Array, cosine: Array) -> Array:
    """Return the terms [term, sample] of U's mean, given the `trend_coordinates` less their centre."""
    return np.vstack([np.ones(cosine.size), cosine, offsets[:3]])


class PhaseDistribution(NamedTuple):
    """The coefficients of one event's p(psi, phase | other parameters), in the module's notation."""

    concentration: float  # kappa; a record holds zero for an event without usable phases
    sidereal_angle: float  # rad
    lowest_omega: float  # rad / s
    omega_step: float  # rad / s
    norm_power: float  # a
    sensitivity: Array  # s_d
    mean_arrival: Array  # the posterior mean of each t_d in seconds, from which arrival times are counted
    diagonal: Array  # b_d
    combination: Array  # w_d
    centre: Array  # the posterior mean of the four `trend_coordinates`
    trend: Array  # the coefficient of each of the `trend_terms`
    cross: Array  # c, as [baseline, frequency]
    modes: Array  # z_3 and z_4, which are zero for a waveform without higher modes
    # A pair leaves part of the precession and of the higher modes unshared. The product of two events'
    # vectors is the variance that this adds to ln C. `phase_fit.unshared_information` derives it.
    unshared: Array
    precession_frequency: float  # the reference frequency in Hz, or zero if U has no distribution
    precession_mean: Array  # the coefficients [2, term] of the `precession_terms`
    precession_precision: Array  # the xx, xy and yy entries of U's inverse covariance

    def psi_terms(self, geometry: Geometry, psi: Array) -> tuple[Array, Array, Array]:
        """Return the terms of ln p(psi) that a, b and c multiply, at `psi` [node, sample].

        Their shapes are [node, sample], [node, detector, sample] and [node, baseline, sample]. The last has
        yet to be multiplied by the `delay_phasors`.
        """
        signal = geometry.response(psi[:, None]) * self.sensitivity[:, None].astype(psi.dtype)
        power = signal.real**2 + signal.imag**2
        norm = power.sum(axis=1, keepdims=True)
        products = signal.take(_FIRST, axis=1) * signal.take(_SECOND, axis=1).conj()
        return np.log(norm[:, 0]), power / norm, products * (1 / norm)

    def delay_phasors(self, geometry: Geometry) -> Array:
        """Return exp(i omega (t_d - t_e)) as [baseline, frequency, sample]."""
        times = geometry.arrival - self.mean_arrival[:, None]
        omega = self.lowest_omega + self.omega_step * np.arange(FREQUENCIES)
        return phasor(
            omega.astype(np.float32)[:, None] * (times[_FIRST] - times[_SECOND]).astype(np.float32)[:, None]
        )

    def psi_probabilities(self, geometry: Geometry, nodes: Array) -> Array:
        """Return p(psi) at evenly spaced `nodes` [node, sample], normalised to add up to one over them."""
        log_norm, diagonal, products = self.psi_terms(geometry, nodes)
        cross = np.sum(self.cross[..., None] * self.delay_phasors(geometry), axis=1)
        form = self.diagonal @ diagonal + np.sum(cross * products, axis=1).real
        return softmax(form + self.norm_power * log_norm, axis=0)

    def trend_terms(self, intrinsic: Array, geometry: Geometry) -> Array:
        """Return the terms [term, sample] of the phase's trend, given the `trend_coordinates` [4, sample].

        They are a constant, two differences of arrival time, and the first and second powers of the
        coordinates' offsets from their centre.
        """
        offsets = intrinsic - self.centre[:, None]
        times = geometry.arrival - self.mean_arrival[:, None]
        rows, columns = lower_triangle(len(offsets))
        products = offsets[rows] * offsets[columns]
        return np.vstack([np.ones(offsets.shape[1]), times[0] - times[1:], offsets, products])

    def trend_at(self, intrinsic: Array, geometry: Geometry) -> Array:
        """Return the phase's trend in rad, given the `trend_coordinates` [4, sample]."""
        return self.trend @ self.trend_terms(intrinsic, geometry)

    def likeliest_phase(self, trend: Array, geometry: Geometry, nodes: Array) -> Array:
        """Return the centre of the phase's distribution, in rad, at `nodes` [node, sample] of psi."""
        return trend - np.angle(self.combination @ geometry.response(nodes[:, None]))

    def orbital_phase_densities(self, terms: Array) -> Array:
        """Return p(phi) over the uniform density, given the `mode_terms` of evenly spaced nodes of phi'."""
        return softmax(np.tensordot(self.modes, terms, 1).real, axis=0) * terms.shape[1]

    def write(self, record: Array) -> None:
        """Write the coefficients into an event's record."""
        parts = (np.ravel(field) for field in self)
        values = np.concatenate([part.view(float) if part.dtype == complex else part for part in parts])
        record[PHASE : PHASE + _END], record[PRECESSION : SPINS.start] = values[:_END], values[_END:]


def read_phase_distribution(record: Array) -> PhaseDistribution | None:
    """Return the distribution of the phase that a record holds, or None if the event has no usable phase."""
    values = record[PHASE : PHASE + _END].astype(float)
    if not values[CONCENTRATION] > 0:
        return None
    starts = [SENSITIVITY, MEAN_ARRIVAL, DIAGONAL, COMBINATION, CENTRE, TREND, CROSS, MODES, UNSHARED]
    *parts, cross, modes, unshared = np.split(values[:PRECESSION_FREQUENCY], starts)
    mean, precision = np.split(record[PRECESSION : SPINS.start].astype(float), [2 * PRECESSION_TERMS])
    scalars, sensitivity, arrival, diagonal, combination, centre, trend = parts
    concentration, angle, lowest, step, power = scalars.tolist()
    return PhaseDistribution(
        concentration, angle, lowest, step, power, sensitivity, arrival, diagonal,
        combination.view(complex), centre, trend, cross.view(complex).reshape(len(BASELINES), -1),
        modes.view(complex), unshared, float(values[PRECESSION_FREQUENCY]), mean.reshape(2, -1), precision,
    )  # fmt: skip


def phase_factors(
    distributions: Sequence[PhaseDistribution | None],
    intrinsic: Array,
    ra: Array,
    dec: Array,
    cosine: Array,
    uniform: Array,
) -> Array:
    """Return the factor by which a common phase and polarisation multiply each draw's lensed evidence.

    The factor is the mean, over the prior of psi, the phases and U, of the product of the events' densities
    over that prior. An event whose distribution is None adds nothing to it. The draws are of the other common
    parameters: `intrinsic` holds the `trend_coordinates` [4, draw], and `cosine` is cos theta_jn. `uniform`
    holds a number from 0 to 1 for each draw, which shifts its nodes of psi and of the orbital phase.

    The result is [image 2's phase lead over image 1 in quarter turns, image 3's, ..., draw]. An image of the
    next Morse type has its positive frequencies multiplied by i. That is Eq. (6) of the paper, for a Fourier
    transform of the opposite sign.
    """
    nodes = (np.arange(PSI_NODES)[:, None] + uniform) * np.pi / 2 / PSI_NODES
    orbital_phase = (np.arange(MODE_NODES)[:, None] + uniform) * 2 * np.pi / MODE_NODES
    shape, of_modes = (4,) * (len(distributions) - 1), []
    probabilities, resultant, height = np.full(nodes.shape, 1 / PSI_NODES), np.zeros((), np.complex64), 0.0
    for leads, fit in zip([np.zeros((), int), *np.indices(shape, sparse=True)], distributions, strict=True):
        if fit is not None:
            geometry = detector_geometry(ra, dec, cosine, fit.sidereal_angle)
            probabilities *= fit.psi_probabilities(geometry, nodes) * PSI_NODES
            trend = fit.trend_at(intrinsic, geometry)
            if fit.modes.any():
                terms = mode_terms(intrinsic[1], cosine, orbital_phase - trend / 2)
                of_modes.append(fit.orbital_phase_densities(terms))
            own = fit.concentration * np.exp(1j * fit.likeliest_phase(trend, geometry, nodes))
            resultant = resultant + np.multiply.outer((-1j) ** leads, own).astype(np.complex64)
            height += fit.concentration + float(np.log(i0e(fit.concentration)))
    # A product of von Mises densities is another, whose vector is the sum of theirs. Its integral is I0.
    length = np.abs(resultant)
    factors = np.sum(probabilities * np.exp(length - height) * _scaled_bessel(length), axis=-2)
    if len(of_modes) > 1:
        factors = factors * np.prod(of_modes, axis=0).mean(axis=0)
    known = [fit for fit in distributions if fit is not None]
    for frequency in {fit.precession_frequency for fit in known} - {0.0}:
        comparable = [fit for fit in known if fit.precession_frequency == frequency]
        factors = factors * precession_factors(comparable, intrinsic, cosine)
    return np.broadcast_to(PHASE_FLOOR + (1 - PHASE_FLOOR) * factors, (*shape, uniform.size))


def precession_factors(distributions: Sequence[PhaseDistribution], intrinsic: Array, cosine: Array) -> Array:
    """Return the integral over U of the events' normal densities, over the prior to the power N - 1."""
    joint, pull, exponent = np.eye(2), np.zeros((2, cosine.size)), np.zeros(cosine.size)
    for fit in distributions:
        mean = fit.precession_mean @ precession_terms(intrinsic - fit.centre[:, None], cosine)
        precision = fit.precession_precision[[[0, 1], [1, 2]],]
        joint, pull = joint + precision - np.eye(2), pull + precision @ mean
        exponent += np.log(np.linalg.det(precision)) - np.sum(mean * (precision @ mean), axis=0)
    exponent += np.sum(pull * np.linalg.solve(joint, pull), axis=0) - np.log(np.linalg.det(joint))
    return np.exp(exponent / 2)


def _scaled_bessel(x: Array) -> Array:
    """Return exp(-x) I0(x), within 3% for x above 2 and ten times as fast as SciPy.

    Smaller x add next to nothing to a phase factor.
    """
    return np.maximum(2 * np.pi * x - np.pi / 2, 1) ** -0.5

"""Reduce an event's posterior samples to a record, which is all that its pairs need.

    P(masses, spins, sky, inclination, d, psi, phase)
        = P(masses, spins) P(sky, inclination, ln d - its trends) P(psi, phase | the other parameters)

The first two factors are fitted by Gaussian mixtures, and the last by `phase_fit`. One more coarse mixture
keeps the dependence between the first two that this approximation drops. `record` describes the layout of the
result, and `evidence` adds the fields that depend on the population model.

N samples leave out a part of the posterior of about 1 / N, where a fitted mixture falls to nothing. A true
source lies there more often if it is edge-on. Its linear polarisation also fits a farther source at another
inclination and elsewhere on the sky, which the prior's d^2 favours. So one more component holds edge-on
sources anywhere on the sky. Its weight is that of one sample, times the prior's smaller volume at its
distance. `evidence` uses it only if the model favours that distance.
"""

import hashlib

import numpy as np

from lensscan.catalog.alerts.likelihood import AlertPosterior
from lensscan.errors import InputError
from lensscan.model.detectors.antenna import sky_vectors
from lensscan.model.numerics import LN_10, Array, effective_count, weighted_moments
from lensscan.model.posterior import FEWEST_EFFECTIVE_SAMPLES, Posterior
from lensscan.statistics import record as layout
from lensscan.statistics.coordinates import (
    NORMAL_EXTRINSIC,
    NORMAL_INTRINSIC,
    NORMAL_SPINS,
    Coordinates,
    edge_on,
    log_amplitude_over_edge_on,
    probit,
    scaled_spins,
    spin_prior_ratio,
)
from lensscan.statistics.densities import chi_eff_score
from lensscan.statistics.evidence import EventSummary, weighing_steps
from lensscan.statistics.mixture import Mixture, over_root_normal, times_exponential
from lensscan.statistics.mixture_fit import (
    component_count,
    component_samples,
    fit_extrinsic,
    fit_intrinsic,
    fit_sky,
    whiten,
    with_distance,
    with_intrinsic,
)
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.phase_fit import UnusablePhaseError, phase_steps
from lensscan.statistics.phases import UNSHARED
from lensscan.statistics.steps import Steps, run_alone

# The notice of a dropped phase begins with these words, here and in the readers. Stores hold them.
PHASE_NOT_USED = "The phase is not used: "
# The following values are choices. The second and third trade the detail of a fit against its time.
_FEW_SAMPLES = 300  # an event with fewer effective samples is flagged `few_samples`
_MOST_SAMPLES = 32_768  # more are resampled to this number for the fit
_INTRINSIC_COMPONENTS = 8
# A sky position that was drawn from a map has this many times the sampling variance: the samples that made
# the map, its pixels and our draws from it are each taken to add as much.
_MAP_NOISE = 3
_LARGEST_SPIN = 0.95  # the reference prior vanishes at 0.99, so this bounds the weights that divide by it
_EDGE_ON_WIDTH = 0.35  # of the unsampled component in u; its one sigma is a cosine of 0.27
_UNSAMPLED_DISTANCE_WIDTH = 0.5  # of its ln d, about the scatter of an antenna pattern over the sky
# An event is flagged `needs_joint` if what stays unshared gives a pair of two such events this error in dex.
_UNSHARED_LIMIT = 0.5
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
# The bound on the slope of ln d with edge_on(u). It is a choice, three times ln sqrt(8), which is the change
# from face-on to edge-on. A narrow range of u can show a steeper one, which is wrong in the fit's tails.
_STEEPEST = 3.0


def summarise_event(posterior: Posterior, tables: PairTables) -> EventSummary:
    """Fit an event's samples, and return its record with its single-image statistics, flags and notices.

    Raise an InputError if the weights leave too few effective samples. A phase that cannot be trusted is left
    out, with a flag and a notice.
    """
    return run_alone(summary_steps(posterior, tables))


def summary_steps(posterior: Posterior, tables: PairTables) -> Steps[EventSummary]:
    """Do what `summarise_event` does, in steps that several events can take in turn."""
    if not posterior.weight.min() > 0:
        posterior = posterior.take(posterior.weight > 0)
    mass_groups = _repeats(posterior.mass_1)
    effective = effective_count(posterior.weight, mass_groups)
    if effective < FEWEST_EFFECTIVE_SAMPLES:
        raise InputError(
            f"with the sampling prior divided out, the samples count as only {effective:.0f} independent "
            f"ones, and {FEWEST_EFFECTIVE_SAMPLES} are needed. "
            "Check the priors and weights, or draw more samples."
        )
    record = np.zeros(layout.RECORD_LENGTH, np.float32)
    record[layout.REVISION] = 1
    thinned = posterior.thinned(_MOST_SAMPLES)
    whole = Coordinates.of(posterior)
    fitted = whole if thinned is posterior else Coordinates.of(thinned)
    yield
    yield from _write_fits(record, thinned, fitted, min(effective, _MOST_SAMPLES))
    yield
    notices = yield from _write_phases(record, posterior)
    yield
    if posterior.chi_diff is not None or record[layout.PHASE :].any():
        _write_spins(
            record, thinned, fitted, mass_groups if thinned is posterior else _repeats(thinned.mass_1)
        )
    # The key is stored, and it seeds random draws, so its hash must not change.
    digest = hashlib.blake2b(record.tobytes(), digest_size=8).digest()
    record[layout.KEY : layout.KEY + 2] = np.frombuffer(digest, "<u4") >> 8
    yield
    summary = yield from weighing_steps(record, whole, mass_groups, tables)
    flags = ("few_samples",) * (effective < _FEW_SAMPLES) + ("phase_unusable",) * bool(notices)
    if np.hypot(*record[layout.PHASE + UNSHARED :][:2]) > _UNSHARED_LIMIT * LN_10:
        flags += ("needs_joint",)
    return summary._replace(effective_samples=effective, flags=summary.flags + flags, notices=notices)


def _repeats(values: Array) -> Array | None:
    """Return a label for each sample, which is the same for equal values, or None if all are distinct.

    Each value's hash shares a word with its index, since a plain sort is much quicker than `np.unique`.
    """
    shift = np.uint64(values.size.bit_length())
    hashes = np.array(values, float).view(np.uint64) * _HASH_FACTOR >> shift
    words = np.sort(hashes << shift | np.arange(values.size, dtype=np.uint64))
    hashes = words >> shift
    if (is_new := hashes[1:] != hashes[:-1]).all():
        return None
    labels = np.zeros(values.size, np.intp)
    labels[(words - (hashes << shift)).view(np.intp)[1:]] = np.cumsum(is_new)
    return labels


def _write_fits(
    record: Array, posterior: Posterior, coordinates: Coordinates, effective: float
) -> Steps[None]:
    """Write the intrinsic, sky, extrinsic and coupled mixtures. The masses have `effective` samples."""
    columns = [coordinates.log_chirp_mass, coordinates.v]
    if posterior.chi_eff is not None:
        columns.append(chi_eff_score(posterior.chi_eff, coordinates.mass_ratio))
    intrinsic, weight, slope, scale, measured = np.array(columns), coordinates.weight, 0.0, 1.0, effective
    if isinstance(posterior, AlertPosterior):
        # A fit is only good where the weight lies. So P / M^slope is fitted, and multiplied by M^slope again.
        slope, measured = posterior.mass_slope, posterior.measured_events
        weight = weight * np.exp(-slope * intrinsic[0])
        scale, weight = weight.sum(), weight / weight.sum()

    count = component_count(effective / 4, _INTRINSIC_COMPONENTS)
    whitened = whiten(intrinsic, weight, layout.INTRINSIC.dimensions)
    yield
    fitted = fit_intrinsic(whitened, weight * effective, count)
    divided = times_exponential(over_root_normal(fitted, NORMAL_INTRINSIC), [slope - 1, 0, 0])
    divided = divided._replace(log_weights=divided.log_weights + np.log(scale))
    layout.INTRINSIC.write(record, divided, component_samples(fitted, measured))
    yield

    # The sky and the inclination are fitted in single precision, whose sines and logarithms are quicker.
    vectors = sky_vectors(posterior.ra.astype(np.float32), posterior.dec.astype(np.float32))
    effective = effective_count(weight, _repeats(posterior.ra))
    fitted = fit_sky(vectors, weight * effective, component_count(effective, layout.SKY.columns))
    layout.SKY.write(record, fitted, component_samples(fitted, effective))
    yield

    cosine = None if posterior.cos_theta_jn is None else posterior.cos_theta_jn.astype(np.float32)
    u = None if cosine is None else probit((1 + cosine) / 2)
    edge = None if u is None else edge_on(u)
    # A sky position that was fixed, or that comes from a map, has no modes that go with the inclination.
    has_unsampled = u is not None and not posterior.sky_from_map and bool(np.ptp(posterior.ra) > 0)
    count = component_count(effective, layout.EXTRINSIC.columns - has_unsampled)
    residuals = _without_trends(record, coordinates.log_distance, intrinsic, edge, weight)
    yield
    fit = fit_extrinsic(vectors, u, weight * effective, count)
    samples = component_samples(fit.mixture, effective / (_MAP_NOISE if posterior.sky_from_map else 1))
    extrinsic = with_distance(fit, residuals, weight)
    coupled, record[layout.IS_COUPLED] = with_intrinsic(fit, whitened, weight)
    del fit  # its memberships take more memory than all else that an event holds while it pauses
    yield

    if has_unsampled:
        assert edge is not None and cosine is not None
        # At the same SNR, an edge-on source is nearer by the ratio of the amplitudes.
        nearer = log_amplitude_over_edge_on(cosine) @ weight
        centre = residuals @ weight - nearer + record[layout.EDGE_ON_SLOPE] * (edge @ weight - 1)
        distance = np.array([centre]), np.array([[_UNSAMPLED_DISTANCE_WIDTH**2]])
        log_weight = -np.log(effective) - 3 * nearer
        extrinsic = _with_unsampled(extrinsic, log_weight, *distance)
        coupled = _with_unsampled(coupled, log_weight, *_moments(coupled.marginal([4, 5, 6])))
        samples, record[layout.UNSAMPLED] = np.append(samples, 1), 1
    layout.EXTRINSIC.write(record, over_root_normal(extrinsic, NORMAL_EXTRINSIC), samples)
    layout.COUPLED.write(record, coupled, samples)
    layout.scale_unsampled(record, 0)


def _with_unsampled(mixture: Mixture, log_weight: float, mean: Array, covariance: Array) -> Mixture:
    """Return the mixture with a last component that is edge-on, and isotropic on the sky.

    `mean` and `covariance` are those of its coordinates after sky and inclination.
    """
    whole = np.diag([1 / 3, 1 / 3, 1 / 3, _EDGE_ON_WIDTH**2] + [0] * mean.size)
    whole[4:, 4:] = covariance
    added = Mixture(np.array([log_weight]), np.array([[0, 0, 0, 0, *mean]]), whole[None])
    return Mixture(*(np.concatenate(arrays) for arrays in zip(mixture, added, strict=True)))


def _moments(mixture: Mixture) -> tuple[Array, Array]:
    """Return the mean and the covariance of a normalised mixture."""
    weights = np.exp(mixture.log_weights)
    mean, between = weighted_moments(mixture.means.T, weights)
    return mean, between + mixture.covariances.T @ weights


def _write_spins(
    record: Array, posterior: Posterior, coordinates: Coordinates, mass_groups: Array | None
) -> None:
    """Write the mixture of masses and both spins. Without both spins, it serves only the phase's trend."""
    points = np.array([coordinates.log_chirp_mass, coordinates.v, *scaled_spins(posterior)])
    weight = coordinates.weight
    if posterior.chi_diff is not None:
        chi_eff, chi_diff, mass_ratio = np.array([*points[2:], coordinates.mass_ratio], np.float32)
        weight = weight / spin_prior_ratio(chi_eff, chi_diff, mass_ratio, _LARGEST_SPIN)
    points = points[: 2 + (posterior.chi_eff is not None) + (posterior.chi_diff is not None)]
    effective = effective_count(weight, mass_groups)
    count = component_count(effective / 2, layout.SPINS.columns)
    fractions = weight / weight.sum()
    fitted = fit_intrinsic(whiten(points, fractions, layout.SPINS.dimensions), fractions * effective, count)
    divided = times_exponential(over_root_normal(fitted, NORMAL_SPINS), [-1, 0, 0, 0])
    divided = divided._replace(log_weights=divided.log_weights + np.log(weight.sum()))
    layout.SPINS.write(record, divided, component_samples(fitted, effective))
    record[layout.BOTH_SPINS] = posterior.chi_diff is not None


def _write_phases(record: Array, posterior: Posterior) -> Steps[tuple[str, ...]]:
    """Write the distribution of the phase, or return a notice of why the event's phases cannot be used."""
    if posterior.phases is not None:
        try:
            (yield from phase_steps(posterior)).write(record)
        except UnusablePhaseError as error:
            return (f"{PHASE_NOT_USED}{error}. Check the waveform, the reference frequency and the time.",)
    return ()


def _without_trends(
    record: Array, log_distance: Array, intrinsic: Array, edge: Array | None, weight: Array
) -> Array:
    """Return the residuals of a linear regression of ln d, and write its slopes into the record.

    Its terms are the `intrinsic` coordinates, and `edge`, which is edge_on(u) if the inclination is known.
    """
    fields = list(range(layout.SLOPES, layout.SLOPES + len(intrinsic)))
    columns = intrinsic
    if edge is not None:
        fields, columns = [*fields, layout.EDGE_ON_SLOPE], np.vstack([intrinsic, edge])
    offsets = np.vstack([columns, log_distance])
    offsets -= (offsets @ weight)[:, None]
    covariance = np.vecdot((offsets * weight)[:, None], offsets)
    record[fields] = np.linalg.lstsq(covariance[:-1, :-1], covariance[:-1, -1], rcond=1e-6)[0]
    record[layout.EDGE_ON_SLOPE] = np.clip(record[layout.EDGE_ON_SLOPE], -_STEEPEST, _STEEPEST)
    return log_distance - record[fields] @ columns

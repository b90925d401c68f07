"""The evidences of one event under a population model, by reweighting its posterior samples.

    Z = mean over the samples of p(m1, m2, d, chi_eff) / reference prior

This is Eqs. (A4) and (A5) of the paper, so Z is relative to the evidence under the reference prior. The
density p is that of unlensed sources, of single images of lensed sources, or of unrelated events, which are a
mixture of the two.

An event's record depends on the model only through the header fields that this module fills, and through
the weight of its component for unsampled modes. So another model needs no new fit.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's record is the array of numbers that holds
the Gaussian mixtures fitted to its samples.
"""

from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import LN_10, Array, systematic_draws
from lensscan.model.posterior import REFERENCE_MASS_DENSITY, Posterior
from lensscan.statistics import record as layout
from lensscan.statistics.coordinates import Coordinates, log_amplitude_over_edge_on, mass_ratio_at
from lensscan.statistics.densities import flattened, unlensed_over_volume
from lensscan.statistics.joint_posterior import draw_joint
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.steps import Steps, run_alone

MODEL_FLAGS = ("outside_model", "only_if_lensed", "edge_of_model")  # the flags that depend on the model
# The following values are choices. More samples and draws lower the noise and cost time.
_NOISY_EVIDENCE = 0.1  # dex; an event whose evidence has a larger error is flagged `edge_of_model`
_EDGE_VARIANCE = 1 / 60  # of ln Z; above it, fewer than 60 effective samples lie within the model
_DRAWS, _EDGE_DRAWS = 8192, 32_768  # from the mixtures: for a new model, and for an event at its edge
_CEILING_SAMPLES = 512
# A pair can meet in the tails of its posteriors, so the ceiling also covers the samples stretched by this
# factor about their mean. A larger factor is safer, and screens fewer pairs.
_CEILING_STRETCH = 2.0
# ln of a distance in Mpc, far beyond any model's sources. A mixture's tail can reach further, where the cube
# of the distance would overflow single precision.
_FARTHEST = 25.0


class EventSummary(NamedTuple):
    """An event's record for the pair kernel, with the statistics and flags of the event alone."""

    record: Array
    log10_single_image_coherence: float
    log10_single_image_coherence_error: float
    effective_samples: float
    flags: tuple[str, ...]
    notices: tuple[str, ...] = ()  # sentences for the user, to which the caller adds the file's name


class Evidences(NamedTuple):
    """An event's evidences, each divided by its evidence under the reference prior."""

    unlensed: float
    lensed: float  # as a single image of a lensed source
    unrelated: float  # the mixture of those two, by the fraction of events that are lone images
    unrelated_variance: float  # of its natural logarithm
    ratio_variance: float  # of ln(lensed / unlensed)


def weigh_by_model(
    record: Array, samples: Coordinates, groups: Array | None, tables: PairTables
) -> EventSummary:
    """Write the fields of `record` that depend on the model, and return the event's summary.

    `groups` labels the samples, and those with one label count as a single sample in the errors. It is None
    if all are distinct. The summary's flags are among MODEL_FLAGS, and its `effective_samples` is NaN.
    """
    return run_alone(weighing_steps(record, samples, groups, tables))


def weighing_steps(
    record: Array, samples: Coordinates, groups: Array | None, tables: PairTables
) -> Steps[EventSummary]:
    """Do what `weigh_by_model` does, in steps that several events can take in turn."""
    evidences = event_evidences(samples, groups, tables)
    with np.errstate(divide="ignore", invalid="ignore"):
        record[layout.LOG_EVIDENCE] = np.log(evidences.unrelated)
        coherence = float(np.log10(evidences.lensed) - np.log10(evidences.unlensed))  # Eq. (43) of the paper
    record[layout.EVIDENCE_VARIANCE] = evidences.unrelated_variance
    record[layout.IN_MODEL] = evidences.unlensed + evidences.lensed > 0
    yield
    record[layout.LOG_CEILING] = _log_ceiling(samples, tables)
    _reestimate_edge_evidence(record, tables)
    yield
    _weigh_unsampled(record, samples, tables)
    error = np.nan if np.isnan(coherence) else np.sqrt(evidences.ratio_variance) / LN_10
    return EventSummary(record, coherence, float(error), np.nan, _flags(evidences))


def event_evidences(samples: Coordinates, groups: Array | None, tables: PairTables) -> Evidences:
    """Return the event's evidences under the model, with the variances that its finite samples leave."""
    population, weight, point = tables.population, samples.weight, (samples.log_masses, samples.log_distance)
    scale = weight / REFERENCE_MASS_DENSITY
    if samples.chi_eff is not None:
        scale *= population.spin_ratio(samples.chi_eff, samples.mass_ratio)
    unlensed = scale * unlensed_over_volume(population, *point)
    volume = np.exp(3 * np.minimum(samples.log_distance, _FARTHEST), dtype=np.float32)
    lensed = scale * flattened(tables.single_image, *point) * volume
    unrelated = unlensed + population.lone_image_fraction * (lensed - unlensed)
    return Evidences(
        float(unlensed.sum()),
        float(lensed.sum()),
        float(unrelated.sum()),
        _log_ratio_variance(unrelated, weight, groups),
        _log_ratio_variance(lensed, unlensed, groups),
    )


def _log_ratio_variance(numerator: Array, denominator: Array, groups: Array | None) -> float:
    """Return the variance of ln(sum of numerator / sum of denominator), whose terms belong to the samples.

    A sum whose terms are all zero is exact, and adds no variance.
    """
    terms: Array = numerator / (numerator.sum() or 1) - denominator / (denominator.sum() or 1)
    terms = terms if groups is None else np.bincount(groups, terms)
    return float(terms @ terms)


def _log_ceiling(samples: Coordinates, tables: PairTables) -> float:
    """Return half the logarithm of the largest value of `tables.ceiling` near the event's samples."""
    points = np.array([samples.log_chirp_mass, samples.v, samples.log_distance])
    centre, stride = (points @ samples.weight)[:, None], max(points.shape[1] // _CEILING_SAMPLES, 1)
    some = np.hstack([points[:, ::stride], points[:, points.argmin(1)], points[:, points.argmax(1)]])
    log_chirp_mass, v, log_distance = np.hstack([some, centre + _CEILING_STRETCH * (some - centre)])
    mass_ratio = mass_ratio_at(v)
    log_ratio = np.log(mass_ratio)
    log_mass_1 = log_chirp_mass + 0.2 * np.log(1 + mass_ratio) - 0.6 * log_ratio
    highest = flattened(tables.ceiling, np.array([log_mass_1, log_mass_1 + log_ratio]), log_distance).max()
    return float(np.log(highest) / 2) if highest > 0 else -np.inf


def _weigh_unsampled(record: Array, samples: Coordinates, tables: PairTables) -> None:
    """Use the component for unsampled edge-on modes if, under the model, it outweighs an average sample.

    That is so where the prior's d^2 has drawn the samples out to where the model has few sources. The
    component is only a guess, so its weight is then lowered until it counts as one sample under the model.
    """
    if not record[layout.UNSAMPLED] or samples.cos_theta_jn is None:
        return
    some = samples.resampled(systematic_draws(samples.weight, _CEILING_SAMPLES))
    assert some.cos_theta_jn is not None
    log_ratio = log_amplitude_over_edge_on(some.cos_theta_jn)
    nearer = some._replace(log_distance=some.log_distance - log_ratio)
    evidence = np.exp(-3 * log_ratio @ some.weight) * event_evidences(nearer, None, tables).unrelated
    sampled = np.exp(layout.log_evidence(record))
    layout.scale_unsampled(record, float(sampled / evidence) if evidence > sampled else 0)
    if record[layout.UNSAMPLED] > 0:
        record[layout.LOG_CEILING] = max(record[layout.LOG_CEILING], _log_ceiling(nearer, tables))


def _flags(evidences: Evidences) -> tuple[str, ...]:
    """Return those of MODEL_FLAGS that apply to an event with these evidences."""
    conditions = (
        evidences.unlensed + evidences.lensed == 0,
        evidences.unlensed == 0 < evidences.lensed,
        evidences.unrelated > 0 and np.sqrt(evidences.unrelated_variance) / LN_10 > _NOISY_EVIDENCE,
    )
    return tuple(flag for flag, holds in zip(MODEL_FLAGS, conditions, strict=True) if holds)


def reweigh_summary(record: Array, tables: PairTables) -> EventSummary:
    """Return an event's summary under another model, from draws of the mixtures in its record.

    `record` is left unchanged. The flags are among MODEL_FLAGS, and `effective_samples` is NaN.
    """
    record = np.array(record, np.float32)
    return weigh_by_model(record, _redrawn(record, _DRAWS), None, tables)


def _reestimate_edge_evidence(record: Array, tables: PairTables) -> None:
    """Replace an evidence that rests on a few samples at the model's edge by one from the mixtures.

    A pair's lensed evidence comes from the same tail of the same fit, so the fit's error largely cancels in
    the coherence ratio. The samples' variance is kept, to cover what does not cancel.
    """
    if record[layout.EVIDENCE_VARIANCE] > _EDGE_VARIANCE and np.isfinite(record[layout.LOG_EVIDENCE]):
        found = event_evidences(_redrawn(record, _EDGE_DRAWS), None, tables)
        if 0 < found.unrelated_variance < record[layout.EVIDENCE_VARIANCE] and found.unrelated > 0:
            record[layout.LOG_EVIDENCE] = np.log(found.unrelated)


def _redrawn(record: Array, count: int) -> Coordinates:
    """Return `count` weighted draws from the record's mixtures, seeded by the record's own key.

    They stand for the samples, so the component for unsampled modes is left out.
    """
    record = record.copy()
    layout.scale_unsampled(record, 0)
    x = draw_joint([record], count, np.random.default_rng(record[layout.KEY : layout.KEY + 2].astype(int)))
    drawn = Posterior(x.mass_1, x.mass_2, x.distances[0], x.ra, x.dec, x.weight, x.chi_eff, x.cos_theta_jn)
    return Coordinates.of(drawn)

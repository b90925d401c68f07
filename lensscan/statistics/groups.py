"""The evidence that two to four events are images of one source, and its comparison with smaller groups.

For a group S of N events, with Z the evidences given their arrival times, Eq. (17) of the paper is

    C = Z_lensed(S) / (Z_1 ... Z_N),        B = C alpha^N / beta(N).

Among detections, a group's data have the density L = Z_lensed(S) / beta(N), Eq. (16), and an unrelated
event's data have L = Z / alpha, Eq. (13). A split into smaller groups has the product of their L. Splits are
compared by L and not by B, because L stays finite for an event that cannot be unlensed.

`Arrivals` gives beta(N) and the density of the arrival times within a catalog's observing windows, and
`group_false_alarm` bounds the probability that a group arises by chance.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's fit is the set of Gaussian mixtures that
summarises its posterior samples.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from lensscan.model.detectors.times import Window
from lensscan.model.lensing.images import MORSE_DIFFERENCES
from lensscan.model.numerics import LN_10, Array
from lensscan.model.population.sources import Population
from lensscan.model.selection.fractions import Estimate, images_beta
from lensscan.model.selection.grid import SelectionGrid
from lensscan.model.selection.timing import live_time
from lensscan.statistics.joint_posterior import coupling_factor, draw_joint, weigh_samples
from lensscan.statistics.record import EVIDENCE_VARIANCE, KEY, log_evidence

Group = tuple[int, ...]  # the indices of events, in rising order

# The draws of a group's evidence come in rounds, until their noise is under that of the events' fits.
# These four are choices that trade time for noise.
_DRAWS, _MOST_ROUNDS = 4096, 8
_ROUGH_DRAWS = 256  # make the one round of a rough value
_TARGET_ERROR = 0.03  # dex
_DELAY_DRAWS = 2**16  # of the images' delays. They give a fraction of a half to 0.4%.
_NEGLIGIBLE = 0.002  # A sequence of networks that can hold no more of beta than this is only bounded.
_LOG10_SMALLEST = -30  # A smaller false-alarm probability would come close to underflow in float32.


class GroupEvidence(NamedTuple):
    """The evidence that a group of events has one source, and what their phases say."""

    evidence: Estimate
    log10_phase_factor: float  # the part that comes from the common phase and polarisation
    morse_probabilities: Array | None  # with an axis for each later image; None unless two events have phases


class Split(NamedTuple):
    """A division of a group into smaller groups, each with a source of its own."""

    parts: list[Group]
    factor: Estimate  # the Bayes factor of the whole group against these parts


def single_evidence(record: Array) -> Estimate:
    """Return an event's evidence Z as an unrelated event, over its evidence under the reference prior."""
    return Estimate(log_evidence(record) / LN_10, math.sqrt(record[EVIDENCE_VARIANCE]) / LN_10)


def joint_evidence(
    records: Array, gps: Array, population: Population, *, phase: bool, rough: bool = False
) -> GroupEvidence:
    """Return Z_lensed, Eq. (14) of the paper, over the events' evidences under the reference prior.

    `records` holds one summary for each event, and `gps` their times. The result includes the second spin,
    the correlation of masses with the sky and, with `phase`, the common phase and polarisation. For two
    events it is what the pair kernel computes, but for the kernel's correction for Eddington bias.

    The error is that of the draws alone. The events' own keys seed the draws and their times order them, so
    the value does not depend on the order in which they are given. A `rough` value takes far fewer draws.
    """
    records, times = records[np.argsort(gps)], np.sort(gps).tolist()
    rng = np.random.default_rng(records[:, KEY : KEY + 2].astype(int).ravel())
    priors = _morse_priors(population.type_probabilities(times))
    terms, without_phase, by_morse = np.empty(0), 0.0, np.zeros(priors.shape)
    draws, rounds = (_ROUGH_DRAWS, 1) if rough else (_DRAWS, _MOST_ROUNDS)
    for _ in range(rounds):
        samples = draw_joint(records, draws, rng, times if phase else None)
        weight = weigh_samples(samples, population, rng, times)[0]
        without_phase += weight.sum()
        if samples.phase_factors is not None:
            by_morse += priors * (samples.phase_factors @ weight)
            weight = weight * np.tensordot(priors, samples.phase_factors, priors.ndim)
        terms = np.r_[terms, weight]
        if not terms.any():
            return GroupEvidence(Estimate(-math.inf, math.nan), 0.0, None)
        error = float(np.std(terms / terms.mean())) / math.sqrt(terms.size) / LN_10
        if error < _TARGET_ERROR:
            break
    evidence = Estimate(math.log10(terms.mean() * coupling_factor(records, rng, draws)), error)
    if not by_morse.any():
        return GroupEvidence(evidence, 0.0, None)
    return GroupEvidence(evidence, math.log10(terms.sum() / without_phase), by_morse / by_morse.sum())


def _morse_priors(type_probabilities: Array) -> Array:
    """Return the probabilities of the later images' Morse differences from the first, with an axis for each.

    `type_probabilities` has an axis for the type of each image, the first included.
    """
    first, *later = np.indices(type_probabilities.shape)
    priors = np.zeros((MORSE_DIFFERENCES,) * len(later))
    np.add.at(priors, tuple((types - first) % MORSE_DIFFERENCES for types in later), type_probabilities)
    return priors


def fit_error(pair_errors: Sequence[float], images: int) -> float:
    """Return the error in dex that the events' samples and fits give to a group, from those of its pairs.

    Each event enters N - 1 of the pairs, but enters the group only once.
    """
    return math.sqrt(sum(error**2 for error in pair_errors) / (images - 1))


def partitions(group: Group) -> Iterator[list[Group]]:
    """Yield every way to divide the group into parts, including the undivided group."""
    if not group:
        yield []
        return
    for parts in partitions(group[1:]):
        yield [group[:1], *parts]
        for index, part in enumerate(parts):
            yield [group[:1] + part, *parts[:index], *parts[index + 1 :]]


def best_split(group: Group, likelihoods: Mapping[Group, Estimate]) -> Split:
    """Return the likeliest division of a group into two or more parts.

    `likelihoods` holds L of the group and of all its parts. Their errors are added as if they were
    independent.
    """
    splits = (parts for parts in partitions(group) if len(parts) > 1)
    parts = max(splits, key=lambda parts: sum(likelihoods[part].log10 for part in parts))
    factor = likelihoods[group].log10 - sum(likelihoods[part].log10 for part in parts)
    error = math.hypot(*(likelihoods[part].log10_error for part in (group, *parts)))
    return Split(parts, Estimate(factor, error))


class Arrivals:
    """The arrival of N images of one source within a catalog's observing windows.

    The first image arrives uniformly over the windows, and the others follow after the delays of the model's
    lenses. F is the probability that all the later images fall inside windows too, and `chances` splits it by
    the sequence of networks that see the images. Where the model has no sets of N images, each later image
    follows the first after an independent delay of a pair.
    """

    def __init__(self, population: Population, windows: Sequence[Window], images: int) -> None:
        if population.delays is None:
            raise ValueError("The population has no delays, so use a LensingModel.")
        self._population, self._images, self._live_time = population, images, live_time(windows)
        self._pairs, self._sets = population.delays, population.multiplets.get(images)
        self.chances = arrival_chances(windows, self._draw_delays())

    def log10_time_delay_factor(self, gps: Array, own: Population | None = None) -> float:
        """Return log10 of the density of these N GPS times if lensed, over that if unrelated.

        With T the live time, the times in order have the density p(delays) / (T F) if they are lensed, and N!
        / T^N if they are unrelated. `own` has the delays that these events' networks see, if they differ.
        """
        own = own or self._population
        if (sets := own.multiplets.get(self._images)) is not None:
            density = sets.log10_delay_density(gps)
        else:
            assert own.delays is not None
            density = float(own.delays.log10_density(np.sort(gps)[1:] - gps.min()).sum())
            density += math.log10(math.factorial(self._images - 1))
        fraction = sum(self.chances.values())
        return density + math.log10(self._live_time ** (gps.size - 1) / math.factorial(gps.size) / fraction)

    def beta(self, grids: Mapping[str, SelectionGrid]) -> Estimate:
        """Return beta(N), the fraction of lensed sources whose N images are all detected.

        It is the mean of Eq. (15) of the paper over the sequences of networks, weighted by `chances`. The
        terms' errors add linearly, because all are computed from the same draws.
        """

        @cache
        def beta_of(*networks: str) -> Estimate:
            return images_beta(self._population, [grids[name] for name in networks])

        inside = sum(self.chances.values())
        weights = {networks: chance / inside for networks, chance in self.chances.items()}
        # By Hoelder's inequality, a mixed set's beta is at most about the geometric mean of its networks'.
        ceilings = {
            networks: weight * 10 ** np.mean([beta_of(*[name] * self._images).log10 for name in networks])
            for networks, weight in weights.items()
        }
        floor = _NEGLIGIBLE * sum(ceilings.values())
        total = spread = 0.0
        for networks, weight in weights.items():
            if len(set(networks)) > 1 and ceilings[networks] < floor:  # too small to be worth computing
                part, relative_error = ceilings[networks] / 2, 1.0
            else:
                value = beta_of(*networks)
                part, relative_error = weight * 10**value.log10, value.log10_error * LN_10
            total, spread = total + part, spread + part * relative_error
        return Estimate(math.log10(total), float(spread / total / LN_10))

    def _draw_delays(self) -> Array:
        """Return delays [draw, image] in seconds after the first image, in rising order."""
        rng = np.random.default_rng(0)
        if self._sets is not None:
            return self._sets.draw_delays(_DELAY_DRAWS, rng)
        quantiles = self._pairs.quantile((np.arange(_DELAY_DRAWS) + 0.5) / _DELAY_DRAWS)
        later = [rng.permutation(quantiles) for _ in range(self._images - 1)]
        return np.sort(np.column_stack([np.zeros(_DELAY_DRAWS), *later]), axis=1)


def arrival_chances(windows: Sequence[Window], delays: Array) -> dict[tuple[str, ...], float]:
    """Return the probability that all images fall inside windows, for each sequence of networks.

    `delays` is [draw, image], in seconds after the first image. The values add up to F.
    """
    parts: dict[tuple[str, ...], float] = defaultdict(float)
    scale = 1 / (len(delays) * live_time(windows))

    def follow(networks: tuple[str, ...], later: Array, earliest: Array, latest: Array) -> None:
        """Place the next image in each window. The limits bound the first image's time so far."""
        if not later.shape[1]:
            parts[networks] += float(np.sum(latest - earliest)) * scale
            return
        for window in windows:
            low = np.maximum(earliest, window.start - later[:, 0])
            high = np.minimum(latest, window.end - later[:, 0])
            if (fits := low < high).any():
                follow((*networks, window.network), later[fits, 1:], low[fits], high[fits])

    follow((), delays, np.full(len(delays), -np.inf), np.full(len(delays), np.inf))
    return dict(parts)


def group_false_alarm(group: Group, log10_likelihoods: Mapping[Group, float], n_events: int) -> float:
    """Return an upper limit on the probability that chance makes so good a group among `n_events`.

    A likelihood ratio averages one where the hypothesis in its denominator is true. So of M ways to assemble
    a group from separate sources, at most M / x are expected to reach a ratio x (Markov's inequality). The
    limit is that of the split which makes the group likeliest, or NaN if no split is possible.

    `log10_likelihoods` holds L times the time-delay factor, for the group and for each of its parts.
    """
    counts = [
        math.log10(_ways(parts, n_events)) + sum(log10_likelihoods[part] for part in parts)
        for parts in partitions(group)
        if len(parts) > 1
    ]
    count = max(counts) - log10_likelihoods[group]
    return 10 ** min(max(count, _LOG10_SMALLEST), 0) if count > -math.inf else math.nan


def _ways(parts: list[Group], n_events: int) -> int:
    """Return the number of ways to choose these parts from a catalog.

    If any part is lensed, the largest is taken as given, and only the others come by chance.
    """
    sizes = sorted(map(len, parts))
    if sizes[-1] > 1:
        n_events -= sizes.pop()
    # A catalog can hold as many other pairs as half its events.
    return math.prod(math.comb(n_events // size, number) for size, number in Counter(sizes).items())

"""A candidate: one to four events of a scan, taken as images of one source.

Its coherence ratio is C = Z_lensed / (Z_1 ... Z_N), in Eq. (17) of the paper. It includes the common phase
and polarisation if the scan does. Every command takes a candidate's C from here or from the stored pair, and
the two are the same number.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's fit is the set of Gaussian mixtures that
summarises its posterior samples.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lensscan.errors import InputError
from lensscan.model.population.sources import Population
from lensscan.model.posterior import ImageSamples, check_image_count
from lensscan.model.selection.fractions import Estimate
from lensscan.results.scan import PendingPairError, Scan
from lensscan.statistics.groups import GroupEvidence, fit_error, joint_evidence, single_evidence
from lensscan.statistics.joint_posterior import SourceDraws, draw_joint, draw_source
from lensscan.statistics.kernels.pair import NO_OVERLAP
from lensscan.statistics.pairs import PairValues
from lensscan.statistics.sky_map import SkyMap, sky_map_of_record, sky_map_of_samples
from lensscan.statistics.status import NO_MORSE
from lensscan.store.reading import stored_phase

DEFAULT_SAMPLES = 10_000
NO_SPIN_FLAGS = {"no_spin", "spins_fixed"}
_NO_INCLINATION_FLAGS = {"no_inclination", "inclination_fixed"}
# The source's samples are resampled from weighted proposals. These choices trade time for fewer repeats.
_PROPOSALS_PER_SAMPLE = 4
_SECOND_TRY = 8  # up to this many times as many are drawn if the population keeps few of the first
_PROPOSAL_RANGE = (4096, 1_000_000)
_OVERLAP_DRAWS = 1024
# Below these two, the user is warned. Both are judgements.
_POOR_OVERLAP = 0.01
_FEW_SAMPLES = 500  # effective ones


class Coherence(NamedTuple):
    """A candidate's coherence ratio C, and what the phases of its events say."""

    log10: float
    log10_error: float  # one sigma
    log10_phase_factor: float = 0.0  # the part of `log10` that comes from the phase and polarisation
    # The likeliest lead of each later image's phase over the first's, in quarter turns. None without phases.
    morse_differences: tuple[int, ...] | None = None
    morse_probability: float | None = None  # of those differences together, if the events are lensed


class Candidate:
    """Events of a scan as images of one source, numbered by arrival time.

    Each value is computed from the stored summaries when it is first used. `samples` and `seed` govern the
    draws of the source, and have no effect on C. With `rough`, three or four events get a quick and noisy C.
    """

    def __init__(
        self,
        scan: Scan,
        indices: Sequence[int],
        *,
        samples: int = DEFAULT_SAMPLES,
        seed: int = 0,
        rough: bool = False,
    ) -> None:
        check_image_count(len(indices))
        self.scan, self.samples, self.seed, self._rough = scan, samples, seed, rough
        self.indices = sorted(indices, key=lambda index: (scan.gps[index], index))
        self.names: list[str] = scan.names[self.indices].tolist()
        self.gps: list[float] = scan.gps[self.indices].tolist()
        self.flags = [scan.flags[index] for index in self.indices]
        self._records = scan.records(self.indices)

    @property
    def model(self) -> Population:
        """The scan's model, with the lensed images that these events' networks detect."""
        return self.scan.models.of_events(self.gps)

    @cached_property
    def coherence(self) -> Coherence:
        """The coherence ratio. For one event it is Z_lensed / Z_unlensed, as `events` gives it.

        For a pair it is the scan's value, or the full one if the scan screened it out. For three or four
        events it is the same integral, evaluated in NumPy.
        """
        if len(self.indices) == 1:
            (index,), name = self.indices, "log10_single_image_coherence"
            log10, error = (float(self.scan.store.read(name + end)[index]) for end in ("", "_error"))
            return Coherence(log10, error)
        if len(self.indices) == 2:
            pair = self._pair_values(self.indices)
            ratio = Coherence(*(pair[f"log10_{x}"] for x in ("coherence", "coherence_error", "phase_factor")))
            if pair["morse_difference"] == NO_MORSE:
                return ratio
            return Coherence(*ratio[:3], (pair["morse_difference"],), pair["morse_probability"])
        (log10, error), phase_factor, morse = self._joint_evidence
        ratio = Coherence(log10 - self._log10_unrelated, error, phase_factor)
        if morse is None:
            return ratio
        likeliest = tuple(map(int, np.unravel_index(morse.argmax(), morse.shape)))
        return Coherence(*ratio[:3], likeliest, float(morse.max()))

    @cached_property
    def evidence(self) -> Estimate:
        """The evidence that is C's numerator, or for one event its evidence as an unrelated event.

        It is divided by the events' evidences under the reference prior. Unlike C, it stays finite for an
        event that can only be lensed.
        """
        if len(self.indices) == 1:
            return single_evidence(self._records[0])
        if self._log10_unrelated == -math.inf:
            return self._joint_evidence.evidence
        return Estimate(self.coherence.log10 + self._log10_unrelated, self.coherence.log10_error)

    @cached_property
    def overlap(self) -> float:
        """The overlap of the posteriors in masses, spins, sky and inclination, under the reference prior."""
        return float(draw_joint(self._records, _OVERLAP_DRAWS, self._rng()).weight.mean())

    @property
    def agrees_poorly(self) -> bool:
        """Whether the events have so little in common that a source would rest on the tails of their fits."""
        return len(self.indices) > 1 and (self.coherence.log10 < 0 or self.overlap < _POOR_OVERLAP)

    @property
    def warning(self) -> str | None:
        """A warning for the user if the source's samples cannot be trusted, and otherwise None."""
        log10 = self.coherence.log10
        if math.isnan(log10):
            cause = "The scan found no support for these events in the model, lensed or not."
        elif not self.agrees_poorly:
            return None
        elif log10 == -math.inf:
            cause = "These events agree poorly: their coherence ratio is 0."
        else:
            cause = (
                f"These events agree poorly (log10 C is {log10:.2f}, and their overlap {self.overlap:.1g})."
            )
        return f"{cause} The samples rest on the tails of their fits, and may be far off."

    def notices(self) -> list[str]:
        """Return the `warning`, if there is one, and all else that a user of the samples should know."""
        notices = [self.warning] if self.warning else []
        if (effective := self.draws.evidence.effective_samples) < _FEW_SAMPLES:
            notices.append(
                f"The samples count as only {effective:.0f} independent ones: the source lies at the edge of "
                "the model's population. Ask for more samples, or scan with a wider model."
            )
        notices += self.model.model.magnification.notices(len(self.indices))
        if all(NO_SPIN_FLAGS.intersection(flags) for flags in self.flags):
            notices.append("No event has a measured spin, so chi_eff follows the model's prior.")
        if all(_NO_INCLINATION_FLAGS.intersection(flags) for flags in self.flags):
            notices.append("No event has a measured inclination, so theta_jn follows the isotropic prior.")
        return notices

    @cached_property
    def draws(self) -> SourceDraws:
        """Equally weighted samples of the source. An InputError says so if there can be no such source."""
        draws = self._draw(_PROPOSALS_PER_SAMPLE * self.samples)
        if (shortfall := self.samples / 2 / draws.evidence.effective_samples) > 1:
            return self._draw(int(min(shortfall, _SECOND_TRY) * _PROPOSALS_PER_SAMPLE * self.samples))
        return draws

    @cached_property
    def has_source(self) -> bool:
        """Whether the model has any lensed source with these images."""
        try:
            return self.draws.evidence.effective_samples > 0
        except InputError:
            return False

    @cached_property
    def alone(self) -> list[ImageSamples]:
        """Samples of each event's own posterior, under the reference prior."""
        rng = self._rng()
        return [draw_joint([record], self.samples, rng) for record in self._records]

    @cached_property
    def sky_maps(self) -> dict[str, SkyMap]:
        """Each event's own sky map, by its name."""
        return dict(zip(self.names, map(sky_map_of_record, self._records), strict=True))

    @cached_property
    def joint_sky_map(self) -> SkyMap:
        """The sky map of the source."""
        return sky_map_of_samples(self.draws.columns["ra"], self.draws.columns["dec"])

    @property
    def _log10_unrelated(self) -> float:
        """C's denominator, the product of the events' evidences as unrelated events."""
        return sum(single_evidence(record).log10 for record in self._records)

    @cached_property
    def _joint_evidence(self) -> GroupEvidence:
        """The NumPy evidence. Its error holds that of the draws, and those of the fits and of each Z_i."""
        phase = stored_phase(self.scan.store)
        found = joint_evidence(self._records, np.array(self.gps), self.model, phase=phase, rough=self._rough)
        pairs = map(self._pair_values, itertools.combinations(self.indices, 2))
        of_fits = fit_error([pair["log10_coherence_error"] for pair in pairs], len(self.indices))
        log10, of_draws = found.evidence
        return found._replace(evidence=Estimate(log10, math.hypot(of_draws, of_fits)))

    def _pair_values(self, indices: Sequence[int]) -> dict[str, Any]:
        """Return a pair's stored values or, if it is still pending, those that the scan will store."""
        try:
            stored = self.scan.pair(indices)
            return {name: stored[name].item() for name in PairValues._fields}
        except PendingPairError:
            return {name: value.item() for name, value in self.scan.computed(indices).items()}

    def _draw(self, proposals: int) -> SourceDraws:
        try:
            if not self.overlap > NO_OVERLAP:  # So far out, the fits say nothing about the events.
                raise InputError("They disagree in masses, spin or sky, so they cannot have one source.")
            rng = self._rng()
            joint = draw_joint(self._records, int(np.clip(proposals, *_PROPOSAL_RANGE)), rng)
            return draw_source(joint, self.model, self.samples, rng, gps=self.gps)
        except InputError as error:
            raise InputError(f"{', '.join(self.names)}: {error}") from None

    def _rng(self) -> np.random.Generator:
        """Return a fresh generator, so that no value depends on which others were used before it."""
        return np.random.default_rng(self.seed)

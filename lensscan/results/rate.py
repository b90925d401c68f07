"""A scan's lensing rate, and its pairs' probabilities within the catalog, from one walk over its tiles.

A store is a scan's saved output.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lensscan.errors import InputError
from lensscan.files import digest
from lensscan.model.numerics import LN_10, YEAR, Array
from lensscan.model.population.sources import Population
from lensscan.results.scan import Scan
from lensscan.statistics.odds import catalog_terms
from lensscan.statistics.rate import PRIOR, Links, PairProbabilities, RatePosterior, rate_posterior
from lensscan.store.background import catalog_key, event_identities, key_of_inputs
from lensscan.store.lock import write_lock
from lensscan.store.reading import DamagedChunkError, ScanStore, stored_model
from lensscan.store.variables import RATE
from lensscan.store.writing import write_group

logger = logging.getLogger(__name__)

# The next three are choices that trade time and memory for detail. For more events than this, reading every
# pair would slow `rank` down, so `rate` stores the probabilities for it.
MOST_EVENTS_AT_ONCE = 3000
# Pairs beyond this number, or with a smaller likelihood ratio than this, enter only to first order.
MOST_LINKS, LEAST_RATIO = 200_000, 1e-3
HIGH_REDSHIFT = 2.0  # of the limit on the merger rate; a choice, near the peak of star formation
_LEAST_P_ASTRO = 1e-12  # replaces zero, since the likelihood divides by p_astro
_MOST_NAMES_SHOWN = 5
NO_EXCESS = (
    "There is no significant excess of pairs, so quote pairs_per_event_limit. The median, pairs_per_event, "
    "and its interval then depend on the prior, and are above zero even if nothing is lensed."
)
_STATE_P_ASTRO = "To allow for noise triggers, state p_astro in a manifest or an event table."

# It gives pairs' probabilities of lensing from the indices of their two events and their log10_odds.
Probability = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class Rate:
    """The posterior of the expected number of lensed pairs over the number of events, and its assumptions."""

    posterior: RatePosterior
    scan: Scan
    left_out: int  # the number of events that the model cannot make unlensed
    assumed_real: Array  # the indices of the events that count although they have no p_astro

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The median, the 90% interval and upper limit, and the model's prediction, as `rate` gives them."""
        image_pairs = 10 ** self.scan.scalars["log10_prior_odds"] * (self.scan.catalog_size - 1) / 2
        systems, limit = systems_per_pair(self.scan), self.posterior.limit(0.9)
        lower, upper = self.posterior.interval
        return {
            "pairs_per_event": self.posterior.quantile(0.5),
            "pairs_per_event_lower": lower,
            "pairs_per_event_upper": upper,
            "pairs_per_event_limit": limit,
            "model_pairs_per_event": image_pairs * systems,
            "events": round(self.posterior.events, 6),
            "prior": PRIOR,
            "limit_over_model": limit / (image_pairs * systems),
            "merger_rate_limit": limit
            * self.posterior.events
            / (_pairs_per_merger_rate(self.scan) * systems),
            "merger_rate_redshift": HIGH_REDSHIFT,
            "significant_excess": self.posterior.significant,
            "finding": (
                f"{lower:.3g} to {upper:.3g} lensed pairs for each event (90% interval)"
                if self.posterior.significant
                else f"under {limit:.3g} lensed pairs for each event (90% limit), and no significant excess"
            ),
        }

    @property
    def curve(self) -> tuple[Array, Array]:
        """Rates, and their likelihood over its highest value.

        They cover the peak down to 1% of its height. Without a significant excess, they start well below both
        the limit and the model's prediction.
        """
        rates, likelihood = self.posterior.rates, self.posterior.likelihood
        lowest, highest = rates[np.flatnonzero(likelihood > 0.01)[[0, -1]]]
        if not self.posterior.significant:
            lowest = min(
                self.summary["pairs_per_event_limit"] / 100, self.summary["model_pairs_per_event"] / 2
            )
        shown = (lowest <= rates) & (rates <= highest)
        return rates[shown], likelihood[shown]

    def notices(self) -> list[str]:
        """Return a sentence or two on each assumption that was made about the events."""
        notices = [self.scan.incomplete] if self.scan.incomplete else []
        if others := self.scan.catalog_size - self.scan.n_events:
            notices.append(f"The rate takes the catalog's {others:,} other events as real and unlensed.")
        if self.left_out:
            notices.append(
                f"The rate leaves out {self.left_out:,} of the events, which the model cannot make unlensed "
                "and whose pairs therefore have no finite odds."
            )
        count = self.assumed_real.size
        if count == self.scan.n_events - self.left_out:
            notices.append(
                f"No event has a p_astro, so the rate counts each as certainly real. {_STATE_P_ASTRO}"
            )
        elif count:
            names = ", ".join(self.scan.names[self.assumed_real[:_MOST_NAMES_SHOWN]])
            more = f" and {count - _MOST_NAMES_SHOWN:,} more" if count > _MOST_NAMES_SHOWN else ""
            notices.append(
                f"The rate counts {count:,} event(s) as certainly real because, unlike the others, they have "
                f"no p_astro: {names}{more}. {_STATE_P_ASTRO}"
            )
        return notices


def infer_rate(scan: Scan) -> Rate:
    """Return the posterior of the lensing rate, or raise an InputError if the scan cannot give one."""
    if scan.n_events < 2:
        raise InputError(f"{scan.location}: one event makes no pair, and has no rate. Scan more events.")
    if not all(reader.maxima for reader in scan.walk()):
        raise InputError(
            f"{scan.location}: a rate needs every pair, and some are pending. Run the scan again."
        )
    log_single = log_single_ratios(scan.store)
    usable = log_single < np.inf
    p_astro = np.where(usable, np.nan_to_num(scan.p_astro, nan=1.0), 0)
    if p_astro.sum() < 0.5 or usable.sum() < 2:
        raise InputError(
            f"{scan.location}: no rate can be given. It needs two events that the model can make unlensed, "
            "and their p_astro must add up to 0.5 or more. See `lensscan events`."
        )
    links = _read_links(scan, np.maximum(p_astro, _LEAST_P_ASTRO), np.where(usable, log_single, 0))
    assumed_real = np.flatnonzero(usable & np.isnan(scan.p_astro))
    return Rate(
        rate_posterior(links, scan.catalog_size - scan.n_events), scan, int(np.sum(~usable)), assumed_real
    )


def rate_if_any(scan: Scan) -> Rate | None:
    """Return the rate, or None if pairs are pending or too few events have odds. Damage is still raised."""
    try:
        return infer_rate(scan)
    except DamagedChunkError:
        raise
    except InputError:
        return None


def systems_per_pair(scan: Scan) -> float:
    """Return the model's detected systems over its detected pairs. A triple holds three pairs, a quad six.

    With S_k the expected number of detected sets of k images, the systems number S_2 - 2 S_3 + 3 S_4. Sources
    whose magnifications follow the power law have only two images.
    """
    if not stored_model(scan.store).magnification.depends_on_delay:
        return 1.0
    sets = {
        images: sum(scan.arrivals(images).chances.values()) * 10 ** scan.mean_detected_fraction(images).log10
        for images in filter(scan.model.follows_lenses, (3, 4))
    }
    pairs = scan.scalars["pair_fraction"] * 10 ** scan.scalars["log10_beta"]
    return float(1 - (2 * sets.get(3, 0) - 3 * sets.get(4, 0)) / pairs)


def _pairs_per_merger_rate(scan: Scan) -> float:
    """Return the lensed pairs that the catalog would hold at one merger per Gpc^3 per year at HIGH_REDSHIFT.

    Lensed sources are distant, so their number measures the rate there.
    """
    population, scalars = Population(stored_model(scan.store)), scan.scalars
    mergers = population.mergers_per_year(1.0, HIGH_REDSHIFT) * scalars["live_time"] / YEAR
    return float(
        mergers * population.mean_optical_depth * scalars["pair_fraction"] * 10 ** scalars["log10_beta"]
    )


def catalog_probabilities(scan: Scan) -> Probability | None:
    """Return the function that gives pairs their `catalog_probability`.

    It is None if the scan has no rate, or if the store is large and holds no current probabilities.
    """
    if scan.n_events > MOST_EVENTS_AT_ONCE:
        pairs = _stored_probabilities(scan)
    else:
        pairs = None if (rate := rate_if_any(scan)) is None else rate.posterior.pairs
    if pairs is None:
        return None
    prior_odds = scan.scalars["log10_prior_odds"]
    return lambda first, second, odds: pairs.of(first, second, odds - prior_odds).astype(np.float32)


def keep_probabilities(rate: Rate) -> None:
    """Write the pairs' probabilities into a store that is too large for `rank` to compute them."""
    scan = rate.scan
    if scan.n_events <= MOST_EVENTS_AT_ONCE:
        return
    try:
        with write_lock(scan.location):
            write_group(scan.location, RATE, rate.posterior.pairs._asdict(), {"catalog_key": _key(scan)})
    except (InputError, OSError) as error:
        logger.warning("The pairs' catalog_probability cannot be kept for `rank`. %s", error)


def _stored_probabilities(scan: Scan) -> PairProbabilities | None:
    if RATE not in scan.store.nodes:
        return None
    key = scan.store.nodes[RATE].get("attributes", {}).get("catalog_key")
    if key != _key(scan) and key != digest(key_of_inputs(scan.store), _p_astro_bytes(scan))[:32]:
        logger.warning(
            "%s: catalog_probability is outdated, since the events, their p_astro or the observing windows "
            "have changed, and is left out. Run `lensscan rate` again.",
            scan.location,
        )
        return None
    try:
        return PairProbabilities(**scan.store.read_group(RATE))
    except (DamagedChunkError, TypeError):
        logger.warning("%s: catalog_probability is damaged. Run `lensscan rate` again.", scan.location)
        return None


def _key(scan: Scan) -> str:
    """Return a digest of all that the probabilities depend on. They are stored in the events' order."""
    return digest(catalog_key(scan.store), *event_identities(scan.store), _p_astro_bytes(scan))[:32]


def _p_astro_bytes(scan: Scan) -> bytes:
    return np.nan_to_num(scan.p_astro, nan=1.0).astype("<f8").tobytes()


def log_single_ratios(store: ScanStore) -> Array:
    """Return ln of each event's density as a lensed image, over its density as an unrelated event.

    An unrelated event may itself be a lone image. The value is NaN for an event outside the model.
    """
    scalars = store.scalars
    mixed, unlensed, image = (
        10 ** scalars[f"log10_{name}"] for name in ("alpha", "alpha_unlensed", "beta_single")
    )
    # The fraction of lone images among detections, from alpha = (1 - f) alpha_unlensed + f beta_single.
    lone = (
        0.0
        if np.isclose(mixed, unlensed, 1e-12, 0)
        else (mixed - unlensed) / (image - unlensed) * image / mixed
    )
    log10_factor = store.read("log10_single_image_coherence") + np.log10(unlensed / image)
    with np.errstate(divide="ignore"):
        return -np.log((1 - lone) * 10 ** -np.maximum(log10_factor, -10) + lone)


def log10_ratio_offset(store: ScanStore) -> float:
    """Return what to add to log10_coherence + log10_delay_prior to get log10 of the likelihood ratio."""
    return catalog_terms(store.scalars)["log10_odds"] - store.scalars["log10_prior_odds"]


def _read_links(scan: Scan, p_astro: Array, log_single: Array) -> Links:
    """Return the likelihood ratios of all pairs, apart from those whose odds are infinite or missing."""
    offset, floor = log10_ratio_offset(scan.store), np.log(LEAST_RATIO)
    links = Links(
        np.empty(0, int), np.empty(0, int), np.empty(0), np.zeros(scan.n_events), p_astro, log_single
    )
    for reader in scan.walk():
        tile, coherence = reader.tile, reader.read("log10_coherence")
        cells = down, across = np.nonzero(np.isfinite(coherence))
        if down.size:
            delay_prior = reader.read("log10_delay_prior")[cells]
            log_ratio = LN_10 * (coherence[cells].astype(float) + delay_prior + offset)
            new = links._replace(
                first=down + tile.rows.start, second=across + tile.columns.start, log_ratio=log_ratio
            )
            new = new.without(log_ratio <= floor)
            joined = (np.r_[old, more] for old, more in zip(links[:3], new[:3], strict=True))
            links = Links._make([*joined, *new[3:]])
        if links.log_ratio.size > MOST_LINKS:
            floor = np.partition(links.log_ratio, -MOST_LINKS - 1)[-MOST_LINKS - 1]
            links = links.without(links.log_ratio <= floor)
    return links

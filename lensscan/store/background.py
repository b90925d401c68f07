"""Read and write a store's background: the distribution of each statistic among unlensed pairs.

A background belongs to one catalog. It is stored with a hash of that catalog's samples and settings, and is
outdated while they are different. The names of the events do not enter.
"""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lensscan.files import json_digest
from lensscan.model.numerics import Array
from lensscan.statistics.tails import EDGES, Mark, Probabilities, Tail, bin_of, sigma_of
from lensscan.store.formats import complete_background
from lensscan.store.reading import DamagedChunkError, ScanStore, stored_phase
from lensscan.store.revision import Revision
from lensscan.store.tiles import count_pairs
from lensscan.store.variables import INPUTS
from lensscan.store.writing import write_group

logger = logging.getLogger(__name__)

GROUP = "background"
OUTDATED_BACKGROUND = (
    "The background is outdated, since the events, the observing windows or the catalog's size have changed, "
    "and is not used. `lensscan background` makes a new one."
)
STATISTICS = ("log10_sky_overlap", "log10_overlap", "log10_coherence", "log10_bayes_factor", "log10_odds")
LENSED_PAIRS = "lensed pairs"  # the method that is used where no simulated unlensed pair is as loud
CAVEATS = {
    Mark.FEW_EVENTS: "few events",
    Mark.METHODS_DISAGREE: "methods disagree",
    Mark.UPPER_BOUND: "upper bound",
}
_TAIL_ARRAYS = ("share", "error", "limit", "pair_chance", "marks")  # the stored names of a Tail's fields
_SETTINGS = ("method", "requested_pairs", "seed", "events", "pairs")


@dataclass(frozen=True)
class Background:
    """The survival function of each ranking statistic among unlensed pairs, and how it was made."""

    method: str  # "catalog" or "simulated"
    requested_pairs: int
    seed: int
    events: int  # the number from which the unlensed pairs were made
    pairs: int  # the number that were drawn
    catalog_pairs: int  # the number in the catalog from which the store's events were chosen
    tails: dict[str, Tail]  # by statistic
    lensed_sources: int = 0  # the number that were simulated to extend the tails
    # For the odds: ln of the unlensed pairs' tail over that which the lensed pairs imply, and its error.
    log_method_ratio: tuple[float, float] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it was made without weights, so that its false-alarm probabilities are upper bounds."""
        return bool(np.any(self.tails["log10_odds"].marks & Mark.UPPER_BOUND))

    def expected_count(self, statistic: str, values: ArrayLike) -> Probabilities:
        """Return how many of the catalog's pairs would reach each value if none were lensed."""
        return self.tails[statistic].expected_count(values, self.catalog_pairs)

    def columns(self, statistic: str, values: ArrayLike) -> dict[str, Array]:
        """Return `rank`'s columns of significance for these values of a statistic, each shaped like them."""
        tail, values = self.tails[statistic], np.asarray(values, float)
        of_pair, of_catalog = tail.false_positive(values), tail.false_alarm(values, self.catalog_pairs)
        marks = tail.marks[bin_of(values)]
        every_mark = [Mark(value) for value in range(2 ** len(Mark))]
        methods = [LENSED_PAIRS if Mark.LENSED_PAIRS in mark else self.method for mark in every_mark]
        caveats = ["; ".join(CAVEATS[each] for each in mark if each in CAVEATS) for mark in every_mark]
        return {
            "false_positive_probability": of_pair.value.astype(np.float32),
            "false_positive_probability_error": of_pair.error.astype(np.float32),
            "false_alarm_probability": of_catalog.value.astype(np.float32),
            "false_alarm_probability_error": of_catalog.error.astype(np.float32),
            "upper_limit": of_pair.is_limit,
            "significance_sigma": sigma_of(of_catalog.value).astype(np.float32),
            "expected_false_pairs": (self.catalog_pairs * of_pair.value).astype(np.float32),
            "false_alarm_method": np.where(np.isnan(values), "", np.array(methods, object)[marks]),
            "false_alarm_caveat": np.array(caveats, object)[marks],
        }

    def describe(self) -> str:
        """Return a sentence that says from which pairs the background was made."""
        events = "the catalog's own" if self.method == "catalog" else "simulated"
        text = f"{self.pairs:,} pairs of {events} events ({self.events:,}) at random times"
        if self.is_plain:
            return (
                f"{text}. An earlier release made it, so its false-alarm probabilities are upper bounds; "
                "`lensscan background` makes a deeper one."
            )
        lensed = f", and the pairs of {self.lensed_sources:,} simulated lensed sources"
        text += f", weighted to reach short delays and matching skies{lensed * bool(self.lensed_sources)}."
        if self.log_method_ratio is not None:
            ratio, error = math.exp(self.log_method_ratio[0]), self.log_method_ratio[1]
            text += f" For the odds, the two methods' ratio is {ratio:.2f} +- {ratio * error:.2f}."
        return text


def event_identities(store: ScanStore) -> list[str]:
    """Return a hash of each event's time and samples as they were read, which a new name does not change.

    An event whose samples key is unknown or lost is known by its input key.
    """
    inputs, samples = store.read("input_key").tolist(), store.read_if_whole(f"{INPUTS}/samples_key")
    return inputs if samples is None else [a or b for a, b in zip(samples.tolist(), inputs, strict=True)]


def catalog_key(store: ScanStore) -> str:
    """Return a hash of all that a background depends on: the events in any order, the model and windows."""
    settings = [store.attributes.get(name) for name in ("model", "windows", "delay_network")]
    held = store.attributes.get("networks") or {"names": []}
    # A store of one network and of its own size keeps the key that it had before either was recorded.
    if len(held["names"]) > 1 or store.attributes.get("catalog_size"):
        settings += [held["names"], held["delay_networks"], store.attributes.get("catalog_size")]
    if on_times := store.attributes.get("on_times"):  # Without any, the hash is that of earlier releases.
        settings.append(on_times)
    events = sorted(zip(event_identities(store), store.read("gps").tolist(), strict=True))
    return json_digest([*settings, stored_phase(store), events])[:32]


def key_of_inputs(store: ScanStore) -> str:
    """Return what earlier releases stored in place of `catalog_key`. It changes with the events' names."""
    settings = [store.attributes.get(name) for name in ("model", "windows", "delay_network")]
    keys, gps = store.read("input_key").tolist(), store.read("gps").astype("<f8")
    return json_digest(settings, "".join(keys), gps.tobytes())[:32]


def has_outdated_background(store: ScanStore) -> bool:
    """Return whether the store holds a background that was made from other events or windows."""
    if GROUP not in store.nodes:
        return False
    key = store.nodes[GROUP].get("attributes", {}).get("catalog_key")
    return key != catalog_key(store) and (
        bool(store.attributes.get("on_times")) or key != key_of_inputs(store)
    )


def renew_background_key(revision: Revision, store: ScanStore) -> None:
    """Give a background that has its `key_of_inputs` the key that outlasts a renaming, in this revision."""
    stated = store.nodes.get(GROUP, {}).get("attributes", {})
    with suppress(DamagedChunkError):
        if stated and stated.get("catalog_key") == key_of_inputs(store):
            revision.group(GROUP, stated | {"catalog_key": catalog_key(store)})


def read_background(store: ScanStore) -> Background | None:
    """Return the store's background, or None if it has none or has an outdated one."""
    if GROUP not in store.nodes:
        return None
    if has_outdated_background(store):
        logger.warning("%s: %s", store.location, OUTDATED_BACKGROUND)
        return None
    stated: dict[str, Any] = store.nodes[GROUP].get("attributes", {})
    try:
        settings = {name: stated[name] for name in _SETTINGS}
        arrays = complete_background(store.read_group(GROUP), stated)
        tails = {
            name: Tail(*(arrays[field][stated["statistics"].index(name)] for field in _TAIL_ARRAYS))
            for name in STATISTICS
        }
    except DamagedChunkError:
        raise
    except (KeyError, IndexError, ValueError) as error:
        raise DamagedChunkError(
            f"{store.location}: its background is incomplete. Run `lensscan background` again to mend it."
        ) from error
    lensed, ratio = stated.get("lensed_sources", 0), stated.get("log_method_ratio")
    return Background(
        **settings,
        catalog_pairs=count_pairs(max(store.attributes.get("catalog_size") or 0, store.n_events)),
        tails=tails,
        lensed_sources=lensed,
        log_method_ratio=ratio and tuple(ratio),
    )


def write_background(store: ScanStore, background: Background) -> None:
    """Replace the store's background with this one. The caller must hold the store's write lock."""
    arrays = dict(zip(_TAIL_ARRAYS, map(np.array, zip(*background.tails.values(), strict=True)), strict=True))
    settings = {
        name: getattr(background, name) for name in (*_SETTINGS, "lensed_sources", "log_method_ratio")
    }
    identity = {"statistics": list(background.tails), "catalog_key": catalog_key(store)}
    write_group(store.location, GROUP, {"threshold": EDGES, **arrays}, attributes=settings | identity)

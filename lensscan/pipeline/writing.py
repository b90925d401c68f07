"""Write a table of events into its store, with the notices that say what was assumed about them.

The events and all that depends on the whole catalog are written as one revision, so a reader sees the old
events or the new ones. The notices include why an event's phases are not used, which `why_no_phase` reads
back.
"""

import logging
import platform
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lensscan.catalog.completeness import why_incomplete
from lensscan.cluster.scheduling import own_version
from lensscan.model.numerics import Array
from lensscan.pipeline.events import NEW, PRIVATE_COLUMNS, FittedEvent, split_notices
from lensscan.pipeline.fits import Journal
from lensscan.pipeline.listing import CatalogTables, table_groups
from lensscan.pipeline.settings import ScanSettings
from lensscan.pipeline.table_of_events import TableOfEvents
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.statistics.summary import PHASE_NOT_USED
from lensscan.store.background import renew_background_key
from lensscan.store.formats import OUTDATED_FIT, OUTDATED_NOTICE, OUTDATED_REASON
from lensscan.store.reading import ScanStore, stored_phase
from lensscan.store.revision import Revision
from lensscan.store.variables import DELAYS, INPUTS, RATE, SUMMARY, split_flags
from lensscan.store.writing import format_attributes, write_tables, write_variables

logger = logging.getLogger(__name__)

# The store's history records the versions of these.
_LIBRARIES = "lensscan numpy scipy numba pandas h5py lalsuite astropy dask distributed zarr xarray"


class PhaseCount(NamedTuple):
    """How many of a catalog's events are compared without their phases."""

    events: int
    lost: int  # their samples have phases, which the reader or the fit dropped
    absent: int  # their samples have none

    @property
    def is_mostly_lost(self) -> bool:
        """Whether most of the events that came with phases lost them."""
        return 2 * self.lost > self.events - self.absent

    def notice(self) -> str:
        """Return the sentence that reports the losses."""
        absent = f" Another {self.absent:,} had none." if self.absent else ""
        return (
            f"{self.lost:,} of {self.events:,} events lost their phases, which weakens the test of their "
            f"pairs.{absent} `lensscan events` says why."
        )


def describe_scan(
    settings: ScanSettings,
    stores: Sequence[ScanStore],
    table: TableOfEvents,
    tables: CatalogTables,
    catalog_notices: Sequence[str],
    losses: Sequence[str],
) -> dict[str, Any]:
    """Return the root attributes of the store that will hold `table`, and log the notices that are new.

    `stores` are those that the events come from. The history of the first is continued, with the
    `losses`, which say what has left the store.
    """
    count, notices = len(table.events), list(tables.notices)
    if count == 1:
        notices.append("One event makes no pair: only its single-image statistics are computed.")
    rows, incomplete = [event.row for event in table.events], None
    if tables.catalog_size is None and count > 1:
        files, gps = np.array([row.file for row in rows], object), np.array([row.gps for row in rows])
        incomplete = why_incomplete(files, gps, tables.windows)
    notices += [incomplete] if incomplete else []
    if table.outdated:
        notices.append(f"{len(table.outdated)} {OUTDATED_NOTICE}")
    first: list[str] = []
    if settings.phase and (phases := count_phases(event.row.flags for event in table.events)).lost:
        (first if phases.is_mostly_lost else notices).append(phases.notice())
    arrived = (event for event in table.events if event.info is not None)
    for notice in (*first, *_gathered_notices(arrived), *table.new_notices, *notices):
        logger.warning("%s", notice)
    history = next((old.attributes["history"] for old in stores if "history" in old.attributes), ())
    time = datetime.now(UTC).isoformat(timespec="seconds")
    this_scan = {"time": time, "command": settings.command, "events": count, "versions": _versions()}
    return assumptions(settings, tables) | {
        "history": [*history, this_scan | ({"dropped": list(losses)} if losses else {})],
        "notices": [*first, *catalog_notices, *_gathered_notices(table.events), *table.notices, *notices],
        "skipped": [each._asdict() for each in table.skipped],
        "duplicates": [each._asdict() for each in table.duplicates],
        "incomplete": incomplete,
        "kept": sorted(table.kept),
        "retractions": dict(table.retractions),
    }


def assumptions(settings: ScanSettings, tables: CatalogTables) -> dict[str, Any]:
    """Return the root attributes that say under which settings and windows a store's values hold."""
    draws = settings.model.population_draws  # They change no stored value, so they are kept beside the model.
    return settings.attributes() | {
        **({"population_draws": draws} if draws else {}),
        "lensscan_version": own_version(),
        "windows": [window._asdict() for window in tables.windows],
        "windows_stated": tables.are_windows_stated,
        "on_times": tables.model.listed,
        "delay_network": tables.model.networks.delay_networks[-1],
        "networks": tables.model.networks.to_json(),
        "catalog_size": tables.catalog_size,
    }


def write_events(
    location: str,
    base: TableOfEvents,
    table: TableOfEvents,
    journal: Journal,
    tables: CatalogTables,
    *,
    base_groups: Collection[str],
    tile_size: int,
    attributes: Mapping[str, Any],
    carry_pairs: Callable[[ScanStore], None] | None,
) -> ScanStore:
    """Publish `table` and the catalog's tables as the next revision of the store, and return that.

    `base` is the table that the events' origins refer to, and `base_groups` names the whole groups of its
    store. If the base's tiles cannot stay where they are, `carry_pairs` is called to copy their pairs.
    Without it, they are all pending.
    """
    old, events, origins = base.store, table.events, table.origins

    def read_summaries(block: slice) -> Array:
        is_stored = np.array([not event.page for event in events[block]])
        records = np.empty((len(is_stored), RECORD_LENGTH), np.float32)
        if old is not None:
            records[is_stored] = old.read_records(origins[block][is_stored])
        for index in np.flatnonzero(~is_stored).tolist():
            records[index] = journal.record(events[block.start + index])
        return records

    own = old if old is not None and old.location == location else None
    revision, extends = Revision(location, own), table.extends(base)
    if own is None:
        revision.drop()
    else:
        for path in set(table_groups(own)) - tables.groups.keys():
            revision.drop(path)
        # An earlier release's key for the probabilities does not show a new fit under an old input key.
        is_refitted = any(event.origin == NEW and event.key in base.by_key for event in events)
        if is_refitted or carry_pairs is None:
            revision.drop(RATE)
        renew_background_key(revision, own)
    in_place = own is not None and carry_pairs is not None and extends and has_layout(own, tile_size)
    changed = [index for index, event in enumerate(events) if event.page] if in_place else None
    columns = table.columns()
    write_variables(revision, columns | tables.scalars, tile_size, read_summaries, changed=changed)
    has_other_delays = own is not None and own.attributes["delay_network"] != attributes["delay_network"]
    for path, group in tables.groups.items():
        if own is None or path not in base_groups or (path == DELAYS and has_other_delays):
            write_tables(revision, path, group)
    inputs = {name: columns[name] for name in PRIVATE_COLUMNS}
    inputs |= {"key": columns["input_key"], "notice": table.notices}
    write_tables(revision, INPUTS, {name: np.array(column, object) for name, column in inputs.items()})
    attributes = {**attributes, **format_attributes(tile_size)}
    if carry_pairs is not None and not in_place and np.count_nonzero(origins != NEW) > 1:
        carry_pairs(revision.preview(attributes))
    return revision.publish(attributes)


def has_layout(store: ScanStore, tile_size: int) -> bool:
    """Return whether new events and tiles of this size can be written into the store's arrays as they are."""
    layout = store.tile_size, store.array(SUMMARY.name).shape[1]
    is_sound = store.format.is_current and not store.format.has_doubtful_pairs
    return is_sound and layout == (tile_size, RECORD_LENGTH)


def count_phases(flags: Iterable[str]) -> PhaseCount:
    """Count the events without phases, from each event's flags as a store holds them."""
    events = [split_flags(text) for text in flags]
    lost, absent = (sum(flag in each for each in events) for flag in ("phase_unusable", "no_phase"))
    return PhaseCount(len(events), lost, absent)


def why_no_phase(store: ScanStore) -> list[str]:
    """Return the reason why each event's pairs do without its phases, or "" where they use them."""

    def private(name: str) -> list[str | None]:
        values = store.read_if_whole(f"{INPUTS}/{name}")
        return [None] * store.n_events if values is None else values.tolist()

    otherwise = "" if stored_phase(store) else "The scan was run with --no-phase."
    columns = store.read("flags").tolist(), *map(private, ("samples_key", "notices", "fit_notices"))
    return [
        OUTDATED_REASON if key == OUTDATED_FIT else _reason(split_flags(flags), notices) or otherwise
        for flags, key, *notices in zip(*columns, strict=True)
    ]


def _reason(flags: Sequence[str], stored_notices: Sequence[str | None]) -> str:
    if "no_phase" in flags:
        return "The phase or the polarisation was not sampled."
    if "phase_unusable" not in flags:
        return ""
    notices = (notice for text in stored_notices for notice in split_notices(text or ""))
    return next(
        (notice for notice in notices if notice.startswith(PHASE_NOT_USED)),
        f"{PHASE_NOT_USED}the store's record of the reason is damaged. Scan again with --overwrite.",
    )


def _gathered_notices(events: Iterable[FittedEvent]) -> list[str]:
    """Return each distinct notice of these events once, after the names of the files that it is about."""
    files = defaultdict(list)
    for event in events:
        for notice in split_notices(event.row.notices) + split_notices(event.row.fit_notices):
            files[notice].append(event.row.file)
    return [
        f"{Path(names[0]).name}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {notice}"
        for notice, names in files.items()
    ]


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES.split():
        with suppress(PackageNotFoundError):  # conda gives some packages other names
            versions[library] = version(library)
    return versions

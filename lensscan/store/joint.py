"""Keep the joint analyses of a scan's pairs in its store.

They lie in a folder of their own, beside the Zarr arrays. Each file is named after the events that it was
computed from, and is written whole or not at all. An event is known here by its samples and never by its name
or its index. So the files stay valid while the store grows, and no longer apply once an event has changed.
"""

import io
import json
import logging
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lensscan.files import json_digest, read_arrays
from lensscan.model.numerics import Array
from lensscan.store.networks import stored_networks
from lensscan.store.reading import ScanStore
from lensscan.store.storage import JOINT, Files

logger = logging.getLogger(__name__)

_RESULTS = "results.json"
_FORMAT_VERSION = 1
# What decides an event's likelihood. Its priors do not, since the joint analysis samples anew.
_IDENTITY = ("checksum", "label", "waveform", "reference_frequency", "mass_frame", "gps")


class JointValue(NamedTuple):
    """One pair's coherence ratio under one model, with every source parameter in common."""

    log10_coherence: float
    log10_coherence_error: float
    data: str  # "samples", "strain" or "mixed"
    waveform: str
    notices: list[str]


def event_keys(store: ScanStore) -> list[str]:
    """Return the key by which the joint analyses know each of the store's events."""
    columns = [store.read(name).tolist() for name in _IDENTITY]
    return [json_digest(values)[:20] for values in zip(*columns, strict=True)]


def model_key(model: Mapping[str, Any], delay_network: str) -> str:
    """Return the key of all that weighs a run: a model as JSON, and the network of its lensed images."""
    return json_digest([{**model, "name": None, "prior_odds": None}, delay_network])[:20]


def file_name(kind: str, events: Iterable[str], settings: Any = None) -> str:
    """Return the name for arrays of this kind that belong to these events, under any further settings."""
    return "-".join([kind, *events, json_digest(settings)[:12]]) + ".npz"


class JointFolder:
    """The files of a store's joint analyses. A writer must hold the store's write lock."""

    def __init__(self, location: str) -> None:
        self.location, self._files = location, Files(location)

    def names(self) -> list[str]:
        """Return the names of the files of arrays."""
        return [name for name in self._files.names(JOINT) if name.endswith(".npz")]

    def read(self, name: str) -> dict[str, Array] | None:
        """Return a file's arrays, or None if it is absent or damaged."""
        if (content := self._files.read(f"{JOINT}/{name}")) is None:
            return None
        try:
            return read_arrays(io.BytesIO(content))
        except Exception as error:  # zipfile and NumPy raise a dozen types, by where the damage lies
            logger.warning(
                "%s: %s/%s is damaged (%s), so it is made again.", self.location, JOINT, name, error
            )
            return None

    def write(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Write named arrays as one file."""
        content = io.BytesIO()
        np.savez_compressed(content, **arrays)
        self._files.write(f"{JOINT}/{name}", content.getvalue())

    def table(self) -> bytes | None:
        """Return the table of results as it is stored, or None if there is none."""
        return self._files.read(f"{JOINT}/{_RESULTS}")

    def values(self) -> dict[tuple[str, str, str], JointValue]:
        """Return every result by the keys of its earlier event, its later event and its model."""
        if (content := self.table()) is None:
            return {}
        try:
            table = json.loads(content)
            if table["format_version"] != _FORMAT_VERSION:
                raise ValueError(f"it has the format {table['format_version']} of a later lensscan")
            return {
                (first, second, model): JointValue(float(value), float(error), *rest)
                for first, second, model, value, error, *rest in table["pairs"]
            }
        except (ValueError, KeyError, TypeError) as error:
            logger.warning(
                "%s: the results of its joint analyses cannot be read (%s). `lensscan joint` restores them "
                "from their runs.",
                self.location,
                error,
            )
            return {}

    def write_values(self, values: Mapping[tuple[str, str, str], JointValue]) -> None:
        """Replace the table of results. Numbers are written as text, since JSON has no infinity."""
        pairs = [[*key, *map(repr, value[:2]), *value[2:]] for key, value in sorted(values.items())]
        table = {"format_version": _FORMAT_VERSION, "pairs": pairs}
        self._files.write(f"{JOINT}/{_RESULTS}", json.dumps(table).encode())

    def keep_only(self, events: Iterable[str]) -> int:
        """Remove all that involves any other event than these, and return how many pairs lost results."""
        kept, values = set(events), self.values()
        if dropped := {key[:2] for key in values if not kept.issuperset(key[:2])}:
            self.write_values({key: value for key, value in values.items() if key[:2] not in dropped})
        for name in self.names():
            if not kept.issuperset(name.split("-")[1:-1]):
                self._files.remove(f"{JOINT}/{name}")
        return len(dropped)

    def take_from(self, other: "JointFolder", events: Iterable[str]) -> None:
        """Copy the files and results of these events that another store has and this one lacks."""
        wanted = set(events)
        for name in set(other.names()) - set(self.names()):
            if wanted.issuperset(name.split("-")[1:-1]) and (content := other._files.read(f"{JOINT}/{name}")):
                self._files.write(f"{JOINT}/{name}", content)
        if theirs := {key: value for key, value in other.values().items() if wanted.issuperset(key[:2])}:
            self.write_values(theirs | self.values())


def carry_analyses(store: ScanStore, listed: Iterable[ScanStore], *, drop_others: bool) -> None:
    """Give a scan's store the joint analyses that the listed stores have of its events.

    With `drop_others`, those of events that it no longer holds are removed.
    """
    folder = JointFolder(store.location)
    others = [JointFolder(one.location) for one in listed if one.location != store.location]
    if any(each.names() for each in (folder, *others)):
        keys = event_keys(store)
        for other in others:
            folder.take_from(other, keys)
        if drop_others:
            folder.keep_only(keys)


def read_joint_values(store: ScanStore) -> dict[tuple[int, int], JointValue]:
    """Return the results under the store's own model, by the indices of the two events in rising order."""
    if not (values := JointFolder(store.location).values()):
        return {}
    index, networks = {key: number for number, key in enumerate(event_keys(store))}, stored_networks(store)
    seen_by = dict(zip(event_keys(store), networks.at(store.read("gps")).tolist(), strict=True))
    own = {name: model_key(store.attributes["model"], name) for name in networks.delay_networks}
    current = {key: value for key, value in values.items() if key[0] in index and key[1] in index}
    found = {
        (min(index[first], index[second]), max(index[first], index[second])): value
        for (first, second, model), value in current.items()
        if model == own[networks.delay_network([seen_by[first], seen_by[second]])]
    }
    pairs, current_pairs = ({key[:2] for key in table} for table in (values, current))
    if outdated := len(pairs - current_pairs):
        logger.warning(
            "%s: the joint analyses of %d pair(s) are outdated, since their events have changed, and are not "
            "shown. `lensscan joint` makes new ones.",
            store.location,
            outdated,
        )
    if unweighed := len(current_pairs) - len(found):
        logger.warning(
            "%s: %d pair(s) were analysed jointly under another model. `lensscan joint` weighs them under "
            "this one, without new sampling.",
            store.location,
            unweighed,
        )
    return found

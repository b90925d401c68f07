"""Decide whether a scan may write where it was told to. Nothing is overwritten unasked."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lensscan.catalog.entry import EventEntry
from lensscan.errors import InputError
from lensscan.scan.settings import ScanSettings
from lensscan.scan.store import ScanStore, find_root

_REMEDY = "Choose another store with -o, or replace this one with --overwrite."


def earlier_scan(location: str, settings: ScanSettings) -> ScanStore | None:
    """The store to go on with, or None if a new one may be made at `location`."""
    root = find_root(location)
    if root is None:
        _check_vacant(Path(location))
        return None
    if settings.overwrite or root.metadata.consolidated_metadata is None:
        return None
    store = ScanStore(location, writable=True)
    wanted = settings.attributes() | {"tile_size": settings.tile_size or store.tile_size}
    if changed := [name for name, value in wanted.items() if store.attributes.get(name) != value]:
        differences = " and ".join(name.replace("_", " ") for name in changed)
        raise InputError(f"{location}: holds a scan with another {differences}. {_REMEDY}")
    return store


def check_same_inputs(store: ScanStore, entries: Sequence[EventEntry], input_keys: Sequence[str]) -> None:
    skipped = store.attributes["skipped"]
    stored = [*store.read("input_key").tolist(), *(event["input_key"] for event in skipped)]
    stored_files = [*store.read("file").tolist(), *(event["file"] for event in skipped)]
    if added := Counter(input_keys) - Counter(stored):
        files = [entry.file for entry, key in zip(entries, input_keys, strict=True) if key in added]
        difference = "new or changed"
    elif removed := Counter(stored) - Counter(input_keys):
        files = [file for file, key in zip(stored_files, stored, strict=True) if key in removed]
        difference = "no longer listed"
    else:
        return
    which = f"{files[0]} is" if len(files) == 1 else f"{files[0]} and {len(files) - 1} more are"
    raise InputError(f"{store.location}: holds a scan of other inputs ({which} {difference}). {_REMEDY}")


def _check_vacant(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(
            f"{path}: exists and is not a lensscan store, so it is never overwritten. "
            "Choose another store with -o."
        )
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{path}: {nearest} is not a folder that you may write. Choose another with -o.")

"""List the events of folders, manifests and single files, without reading any samples."""

import logging
from collections.abc import Sequence
from pathlib import Path

from lensscan.catalog.entry import Catalog, EventEntry
from lensscan.catalog.folder import read_folder
from lensscan.catalog.manifest import is_manifest, read_manifest
from lensscan.errors import InputError

logger = logging.getLogger(__name__)


def list_events(sources: Sequence[str | Path]) -> Catalog:
    """The events in the order given. Faults of the sample files themselves are left to `read_event`."""
    if not sources:
        raise InputError("No catalog was given. Name a folder, a manifest or sample files.")
    parts, faults = [], []
    for source in sources:
        try:
            parts.append(_list_source(Path(source).expanduser()))
        except InputError as error:
            faults.append(str(error))
        except OSError as error:
            faults.append(f"{error.filename}: cannot be opened ({error.strerror}). Check its permissions.")
    if faults:
        raise InputError("\n".join(faults))
    entries, repeats = _without_repeats([entry for part in parts for entry in part.entries])
    _check_names(entries)
    notices = (*(notice for part in parts for notice in part.notices), *repeats)
    for notice in notices:
        logger.warning("%s", notice)
    return Catalog(entries, notices)


def _list_source(source: Path) -> Catalog:
    if source.is_dir():
        return read_folder(source.resolve())
    if not source.is_file():
        raise InputError(f"{source}: no such file or folder. Name a folder, a manifest or sample files.")
    # A link keeps its own name and folder: rows of a manifest are relative to where the user sees it.
    path = source.parent.resolve() / source.name
    return read_manifest(path) if is_manifest(path) else Catalog([EventEntry(str(path))])


def _without_repeats(entries: list[EventEntry]) -> tuple[list[EventEntry], list[str]]:
    """A file listed twice would be its own best partner. Rows that differ are the user's choice, and stay."""
    if len({entry.file for entry in entries}) == len(entries):
        return entries, []
    described = {entry.file for entry in entries if entry != EventEntry(entry.file)}
    kept = [
        entry
        for entry in dict.fromkeys(entries)
        if entry.file not in described or entry != EventEntry(entry.file)
    ]
    notices = []
    if len(kept) < len(entries):
        notices.append(f"Left out {len(entries) - len(kept)} repeated mention(s) of a file already listed.")
    seen = set()
    for entry in kept:
        if (entry.file, entry.label) in seen:
            notices.append(f"{entry.file}: is listed as several events, which will match each other.")
        seen.add((entry.file, entry.label))
    return kept, list(dict.fromkeys(notices))


def _check_names(entries: list[EventEntry]) -> None:
    owners: dict[str, EventEntry] = {}
    for entry in entries:
        if entry.name is not None and owners.setdefault(entry.name, entry) is not entry:
            raise InputError(
                f"The name {entry.name!r} is given to both {owners[entry.name].file} and {entry.file}. "
                "Give each event its own name in the manifest."
            )

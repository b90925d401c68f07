"""Manifests: CSV files with one row for each event."""

import difflib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lensscan.catalog.columns import plain_spelling
from lensscan.catalog.entry import Catalog, EventEntry
from lensscan.catalog.gps import EARLIEST_GPS, LATEST_GPS
from lensscan.catalog.priors import PRIOR_NAMES, prior_name
from lensscan.catalog.text import TEXT_ERRORS, TextTable, open_table, peek_header
from lensscan.errors import InputError

_FIELDS = {plain_spelling(name): name for name in EventEntry._fields}
_MOST_FAULTS_SHOWN = 20


def is_manifest(path: Path) -> bool:
    return any(plain_spelling(name) == "file" for name in peek_header(path))


def read_manifest(path: Path) -> Catalog:
    """The entries of an absolute path, without touching the files that they name."""
    try:
        with open_table(path) as table:
            catalog = _read_rows(table, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except TEXT_ERRORS as error:
        raise InputError(f"{path}: is not readable text ({error}). Save it as CSV in UTF-8.") from error
    return Catalog(catalog.entries, tuple(f"{path}: {notice}" for notice in catalog.notices))


def _read_rows(table: TextTable, folder: Path) -> Catalog:
    positions, notices = _locate_fields(table.header)
    parsers = _cell_parsers(folder)
    plan = [(EventEntry._fields.index(name), column, parsers[name]) for name, column in positions.items()]
    entries, faults, comments = [], [], 0
    for line, cells in table.rows:
        if cells[0].startswith("#"):
            comments += 1
            continue
        values: list[Any] = [None] * len(EventEntry._fields)
        try:
            for slot, column, parse in plan:
                if text := cells[column].strip():
                    values[slot] = parse(text)
            if values[0] is None:
                raise InputError("file is empty. Name the event's sample file.")
        except InputError as error:
            faults.append(f"line {line}: {error}")
        else:
            entries.append(EventEntry._make(values))
    if len(faults) > _MOST_FAULTS_SHOWN:
        faults[_MOST_FAULTS_SHOWN:] = [f"and {len(faults) - _MOST_FAULTS_SHOWN} more lines"]
    if faults:
        raise InputError("\n  ".join(faults))
    if not entries:
        raise InputError("lists no events. Add a row for each sample file.")
    if comments:
        notices.append(f"passed over {comments} line(s) that start with #.")
    return Catalog(entries, tuple(notices))


def _locate_fields(header: list[str]) -> tuple[dict[str, int], list[str]]:
    positions: dict[str, int] = {}
    unused = []
    for column, title in enumerate(header):
        name = _FIELDS.get(plain_spelling(title))
        if name in positions:
            raise InputError(f"has two {name} columns. Remove one.")
        if name is not None:
            positions[name] = column
        elif title:
            unused.append(title)
    if "file" not in positions:
        raise InputError("has no file column. Add one that names each event's sample file.")
    absent = [plain for plain, name in _FIELDS.items() if name not in positions]
    notices = []
    for title in unused:
        close = difflib.get_close_matches(plain_spelling(title), absent, n=1)
        hint = f" Did you mean {_FIELDS[close[0]]}?" if close else ""
        notices.append(f"the column {title!r} is not used.{hint}")
    return positions, notices


def _cell_parsers(folder: Path) -> dict[str, Callable[[str], Any]]:
    prefix = f"{folder}{os.sep}"

    def locate(text: str) -> str:
        # Joining strings is several times quicker than pathlib, and nearly every row allows it.
        is_plain = text[0].isalnum() and ":" not in text and "/." not in text and "//" not in text
        return prefix + text if is_plain else str(folder / text)

    gps_remedy = "Give the merger's GPS time in seconds, such as 1126259462.4."
    return {
        "file": locate,
        "skymap": locate,
        "name": str,
        "label": str,
        "gps": functools.partial(_number, "gps", EARLIEST_GPS, LATEST_GPS, gps_remedy),
        "p_astro": functools.partial(_number, "p_astro", 0, 1, "Give a probability, or leave it empty."),
        **{kind: functools.cache(functools.partial(prior_name, kind)) for kind in PRIOR_NAMES},
    }


def _number(name: str, low: float, high: float, remedy: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"{name} {text!r} is not a number. {remedy}") from None
    if not low <= value <= high:
        raise InputError(f"{name} {text} is not between {low:g} and {high:g}. {remedy}")
    return value

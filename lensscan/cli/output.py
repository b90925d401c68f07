"""Print tables to standard output. In a terminal, aligned text keeps the main columns that fit its width."""

from __future__ import annotations

import argparse
import itertools
import logging
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lensscan.reporting.tables import (
    GAP,
    Table,
    format_of,
    rows_of,
    save_table,
    strict_json,
    text_cell,
    text_width,
    with_bounds,
    with_columns,
    write_table,
)

if TYPE_CHECKING:
    from pandas import DataFrame

logger = logging.getLogger(__name__)

FORMATS = ("table", "csv", "json", "latex")
# A narrow terminal keeps the names, and then the groups of _MAIN in turn as far as they fit. The columns of a
# group would mislead without each other.
_NAMES = ("event_1", "event_2", "events", "name")
_MAIN = (
    ("log10_odds",),
    ("truly_lensed",),
    ("log10_joint_odds",),
    ("delay_days",),
    ("log10_bayes_factor",),
    ("false_alarm_probability", "upper_limit"),
    ("log10_joint_coherence", "log10_joint_coherence_error"),
    ("morse_difference",),
    ("log10_coherence",),
    ("log10_coherence_error",),
    ("significance_sigma", "upper_limit"),
    ("expected_false_pairs", "upper_limit"),
    ("false_positive_probability", "upper_limit"),
    ("gps",),
    ("p_astro",),
    ("flags",),
    ("distance_prior",),
    ("prior_source",),
)


def deliver(batches: Iterable[DataFrame], arguments: argparse.Namespace, first: Sequence[str] = ()) -> None:
    """Print or save a table that arrives in batches, as the options of `add_table_options` ask.

    A narrow terminal keeps the columns `first` in any case.
    """
    if format_of(arguments.output, arguments.format) in ("table", "latex"):
        batches = map(with_bounds, batches)
    batches = (with_columns(batch, arguments.columns) for batch in batches)
    if arguments.output is not None:
        save_table(batches, arguments.output, arguments.format, overwrite=arguments.overwrite)
        logger.info("Wrote %s.", arguments.output)
    elif arguments.columns is not None:
        write_table(batches, sys.stdout, arguments.format)
    else:
        _print(batches, arguments.format, first, "Choose with --columns, or get all through a pipe or -o.")


def print_table(table: Table, output_format: str) -> None:
    """Print a table in one of FORMATS. A terminal gets the columns that fit, and a list of the others."""
    _print([table], output_format, (), "A wider terminal or a pipe gets more.")


def _print(batches: Iterable[Table], output_format: str, first: Sequence[str], remedy: str) -> None:
    if output_format != "table" or not sys.stdout.isatty():
        write_table(batches, sys.stdout, output_format)
        return
    batches = iter(batches)
    start = next(batches)
    shown = fitting_columns(start, _width(), first)
    parts = ({name: batch[name] for name in shown} for batch in itertools.chain([start], batches))
    write_table(parts, sys.stdout, "table")
    if (others := [name for name in start if name not in shown]) and len(start[shown[0]]):
        sys.stdout.flush()
        logger.info("%s", textwrap.fill(f"Not shown: {', '.join(others)}. {remedy}", _width()))


def _width() -> int:
    return shutil.get_terminal_size().columns


def fitting_columns(table: Table, width: int, first: Sequence[str] = ()) -> list[str]:
    """Return the main columns that fit in `width` cells, in order. The names and `first` always stay."""
    names = list(table)
    widths = dict(zip(names, map(text_width, names), strict=True))
    for row in rows_of(table):
        for name, value in zip(names, row, strict=True):
            widths[name] = max(widths[name], text_width(text_cell(name, value)))
    kept = {name for name in (*_NAMES, *first, *names[:1]) if name in widths}
    grouped = set(itertools.chain(*_MAIN))
    for group in (*_MAIN, *((name,) for name in names if name not in grouped)):
        wider = kept | {name for name in group if name in widths and _has_its_value(name, kept, names)}
        if sum(widths[name] + len(GAP) for name in wider) - len(GAP) <= width:
            kept = wider
    return [name for name in names if name in kept]


def _has_its_value(name: str, kept: set[str], names: Sequence[str]) -> bool:
    """Return False for a column of errors whose column of values is left out, and otherwise True."""
    value = name.removesuffix("_error")
    return value == name or value in kept or value not in names


def print_record(record: Mapping[str, Any], output_format: str) -> None:
    """Print named values: one to a line, as one CSV row, or as one JSON object."""
    import pandas as pd

    if output_format == "json":
        print(strict_json(dict(record)))
    elif output_format == "csv":
        print_table(pd.DataFrame([record], dtype=object), "csv")
    elif output_format == "latex":
        print_table(pd.Series(record, dtype=object).rename_axis("name").reset_index(name="value"), "latex")
    else:
        width = max(map(len, record))
        for name, value in record.items():
            print(f"{name:<{width}}  {text_cell(name, value)}")

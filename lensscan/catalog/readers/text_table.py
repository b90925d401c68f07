"""Text tables under one line of column names, gzipped or not."""

import array

import numpy as np

from lensscan.catalog.columns import select_columns, standard_name
from lensscan.catalog.raw import RawSamples
from lensscan.catalog.readers.sample_file import SampleFile
from lensscan.catalog.text import open_table, peek_header
from lensscan.errors import InputError

_FEWEST_KNOWN_COLUMNS = 3  # a README may well open with "time" and "distance"


def recognises(file: SampleFile) -> bool:
    return len({standard_name(name) for name in peek_header(file.path)} - {None}) >= _FEWEST_KNOWN_COLUMNS


def read(file: SampleFile, label: str | None) -> RawSamples:
    numbers = array.array("d")
    with open_table(file.path) as table:
        selected = select_columns(table.header)
        positions = [table.header.index(name) for name in selected.values()]
        for line, cells in table.rows:
            if cells[0].startswith("#"):
                continue
            try:
                numbers.extend([float(cells[position]) for position in positions])
            except ValueError:
                numbers.extend([_number(cells[at], table.header[at], line) for at in positions])
    values = np.frombuffer(numbers).reshape(-1, len(positions)).T.copy()
    return RawSamples("text", dict(zip(selected, values, strict=True)))


def _number(cell: str, column: str, line: int) -> float:
    """An empty cell is NaN, which matters only if its column is used."""
    try:
        return float(cell.strip() or "nan")
    except ValueError:
        raise InputError(
            f"line {line} has {cell[:40]!r} under {column}. Write plain numbers, with a decimal point."
        ) from None

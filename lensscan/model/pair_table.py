"""A user's table of simulated image pairs, which a model holds whole."""

import csv
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from lensscan.errors import InputError
from lensscan.model.section import Section

FEWEST_ROWS, MOST_ROWS = 100, 100_000  # the store keeps every row as JSON

_REQUIRED = ("delay_days", "magnification_1", "magnification_2")
_LIMITS = {
    "delay_days": (0.0, 36_525.0),
    "magnification_1": (1e-12, 1e12),
    "magnification_2": (1e-12, 1e12),
    "redshift": (1e-3, 100.0),
    "weight": (1e-100, 1e100),
}

Column = Annotated[tuple[float, ...], Field(strict=False)]


class PairTable(Section):
    """Pairs of images of one source, before any detection cut. Image 1 is the earlier."""

    delay_days: Column
    magnification_1: Column
    magnification_2: Column
    redshift: Column | None = None  # of the source
    weight: Column | None = None

    @model_validator(mode="after")
    def _columns_are_sound(self) -> Self:
        rows = len(self.delay_days)
        if not FEWEST_ROWS <= rows <= MOST_ROWS:
            raise ValueError(f"it has {rows:,} rows; give from {FEWEST_ROWS} to {MOST_ROWS:,}")
        for name, (low, high) in _LIMITS.items():
            if (column := getattr(self, name)) is None:
                continue
            if len(column) != rows:
                raise ValueError(f"{name} has {len(column)} rows, and delay_days has {rows}")
            values = np.array(column)
            if (bad := np.flatnonzero((values < low) | (values > high))).size:
                raise ValueError(
                    f"{name} is {column[bad[0]]:g} in row {bad[0] + 1}; it must lie from {low:g} to {high:g}"
                )
        return self

    @property
    def shares(self) -> np.ndarray:
        """The rows' weights, adding up to one."""
        weight = np.ones(len(self.delay_days)) if self.weight is None else np.array(self.weight)
        return weight / weight.sum()


def read_pair_table(path: Path) -> dict[str, list[float]]:
    """The known columns of a CSV file. A magnification's sign, which gives the image's parity, is dropped."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = csv.DictReader(file, skipinitialspace=True)
            header = rows.fieldnames or []
            if missing := [name for name in _REQUIRED if name not in header]:
                raise InputError(
                    f"{path}: no column {', '.join(missing)}. A table of image pairs is a CSV file with "
                    f"{', '.join(_REQUIRED)}, and optionally redshift and weight."
                )
            columns: dict[str, list[float]] = {name: [] for name in _LIMITS if name in header}
            for row in rows:
                for name, column in columns.items():
                    value = _number(row[name], f"{path}, line {rows.line_num}: {name}")
                    column.append(abs(value) if name.startswith("magnification") else value)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name the table relative to the model file.") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path}: not a UTF-8 CSV file ({error}). Correct it and run again.") from None
    return columns


def _number(cell: str | None, place: str) -> float:
    try:
        value = float(cell or "")
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{place} is {(cell or '')[:40]!r}. Give a finite number, or remove the row.")
    return value

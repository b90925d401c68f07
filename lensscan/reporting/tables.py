"""Write a table as aligned text, CSV, JSON, LaTeX or Parquet, holding one batch of its rows at a time.

The command's parser imports this module, so it imports no heavy library until one is needed.
"""

from __future__ import annotations

import csv
import json
import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO, TypeAlias

from lensscan.errors import InputError
from lensscan.files import check_writable, replacing_file
from lensscan.statistics.status import SCREENING_FLOOR

if TYPE_CHECKING:
    from pandas import DataFrame

# A DataFrame, or arrays by name, which can be printed as aligned text without importing pandas.
Table: TypeAlias = Any

PAPER = "paper"  # the value of `columns` that asks for a journal's table
TYPESET = "typeset"  # the key in a table's `attrs` that holds its `Typeset`
GAP = "  "  # between the columns of aligned text
_SUFFIXES = {".csv": "csv", ".parquet": "parquet", ".tex": "latex", ".json": "json", ".txt": "table"}
_WHOLE_NUMBERS = ("morse_difference",)  # A DataFrame holds these as floats, so that NaN can mark a gap.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would evaluate such text
_TABULAR_END = "\\hline\n\\end{tabular}\n"
_LATEX = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {letter: f"{{{letter}}}" for letter in "[]*"}  # the \\ that ends the row above would take these
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class UpperBound(float):
    """A number that a value is known to lie below."""


class Typeset(NamedTuple):
    """A table for a journal, all of whose parts are LaTeX already."""

    caption: str
    headings: list[str]
    rows: list[list[str]]


def with_columns(table: DataFrame, columns: str | Sequence[str] | None) -> DataFrame:
    """Return only the columns that a user named, in a list or between commas. None keeps them all."""
    if columns is None:
        return table
    names = [str(name).strip() for name in (columns.split(",") if isinstance(columns, str) else columns)]
    for name in names or [""]:
        if name not in table:
            near = get_close_matches(name, table.columns, n=1)
            guess = f" Did you mean {near[0]}?" if near else ""
            raise InputError(
                f"There is no column {name!r}.{guess} This table has: {', '.join(table.columns)}."
            )
    return table[list(dict.fromkeys(names))]


def format_of(output: str | Path | None, stated: str) -> str:
    """Return the format that a file's suffix names, or else the `stated` one."""
    return _SUFFIXES.get(Path(output or "").suffix.lower(), stated)


def save_table(
    batches: Iterable[DataFrame], output: str | Path, stated: str = "table", *, overwrite: bool
) -> None:
    """Write a table to a file, whole or not at all.

    The file's suffix chooses the format. `stated` is the user's --format, which serves for an unknown suffix.
    """
    path = Path(output).expanduser()
    table_format = format_of(path, stated)
    if path.suffix.lower() not in _SUFFIXES and stated == "table":
        raise InputError(f"{path}: the name does not tell the format. End it in {', '.join(_SUFFIXES)}.")
    if stated not in ("table", table_format):
        raise InputError(f"{path}: the name says {table_format}, but --format {stated}. Leave out --format.")
    check_writable(path, overwrite=overwrite)
    with replacing_file(path) as draft:
        if table_format == "parquet":
            _write_parquet(batches, draft)
        else:
            with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
                write_table(batches, file, table_format)


def write_table(batches: Iterable[Table], file: TextIO, table_format: str) -> None:
    """Write a table's batches to an open file, without the index. JSON is a list of one object a row."""
    writers = {"table": _write_text, "csv": _write_csv, "json": _write_json, "latex": _write_latex}
    writers[table_format](batches, file)


def rows_of(table: Table) -> Iterator[tuple[Any, ...]]:
    """Return an iterator over a table's rows, as tuples of Python's own types."""
    import numpy as np

    columns = []
    for name, column in table.items():
        if name in _WHOLE_NUMBERS and column.dtype.kind == "f":
            columns.append([None if math.isnan(value) else int(value) for value in column.tolist()])
        elif column.dtype == "float32":  # By way of text it stays 5.15, and not 5.150000095367432.
            columns.append(np.asarray(column).astype(str).astype(float).tolist())
        else:
            columns.append(column.tolist())
    return zip(*columns, strict=True)


def with_bounds(table: DataFrame) -> DataFrame:
    """Return a table of `rank` for people to read, in which a screened pair's C, B and odds are upper bounds.

    Such a pair has no errors. Any other table is returned as it is.
    """
    import numpy as np

    if "log10_prior_odds" not in table.attrs or not (screened := table["status"] == "below_floor").any():
        return table
    floor = 0 * table["log10_selection_factor"] + math.log10(SCREENING_FLOOR)
    bayes_factor = floor + table["log10_selection_factor"]
    odds = bayes_factor + table["log10_time_delay_factor"] + table.attrs["log10_prior_odds"]
    columns = {
        name: table[name].mask(screened) for name in ("log10_coherence_error", "log10_bayes_factor_error")
    }
    for name, bound in (
        ("log10_coherence", floor),
        ("log10_bayes_factor", bayes_factor),
        ("log10_odds", odds),
    ):
        cells = zip(screened, bound, table[name], strict=True)
        columns[name] = np.array(
            [UpperBound(most) if is_out else value for is_out, most, value in cells], object
        )
    return table.assign(**columns)


def rows_with_bounds(table: DataFrame) -> list[dict[str, Any]]:
    """Return the rows of `with_bounds` as dicts. Pandas' `to_dict` would make plain numbers of the bounds."""
    return [
        dict(zip(table, row, strict=True)) for row in with_bounds(table).itertuples(index=False, name=None)
    ]


def text_cell(name: str, value: Any) -> str:
    """Return a value of the column `name` as text. Floats get three decimals, or three digits if tiny."""
    if _is_missing(value):
        return "-"
    if isinstance(value, float):
        is_tiny = 0 < abs(value) < 0.01 and not name.startswith("log10_")
        return "<" * isinstance(value, UpperBound) + (f"{value:.2e}" if is_tiny else f"{value:.3f}")
    return printable(str(value))


def text_width(text: str) -> int:
    """Return the number of a terminal's cells that the text fills. A Chinese character takes two."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
    )


def printable(text: str) -> str:
    """Return the text with its control characters spelt out, because a terminal would obey them."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def json_value(value: Any) -> Any:
    """Return a value, list or dict with its infinities and NaNs replaced, because strict JSON has none.

    NaN becomes None, and infinities become the strings that Python's float() and JavaScript's Number() read.
    """
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, dict):
        return {key: json_value(item) for key, item in value.items()}
    return list(map(json_value, value)) if isinstance(value, list) else value


def strict_json(value: Any) -> str:
    """Return a value as JSON text that any parser accepts. See `json_value`."""
    return json.dumps(json_value(value), allow_nan=False)


def _write_text(batches: Iterable[Table], file: TextIO) -> None:
    widths: list[int] = []
    for batch in batches:
        names = list(batch)
        lines = [list(map(text_cell, names, row)) for row in rows_of(batch)]
        if not widths:
            lines.insert(0, names)
            widths = [0] * len(names)
        for index in range(len(names)):
            widths[index] = max([widths[index], *(text_width(line[index]) for line in lines)])
        numeric = _numeric(batch)
        for line in lines:
            cells = []
            for cell, width, is_number in zip(line, widths, numeric, strict=True):
                cells.append(cell.rjust(width) if is_number else cell + " " * (width - text_width(cell)))
            file.write(GAP.join(cells).rstrip() + "\n")


def _write_csv(batches: Iterable[DataFrame], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for index, batch in enumerate(batches):
        if index == 0:
            writer.writerow(batch.columns)
        writer.writerows(map(_csv_cell, row) for row in rows_of(batch))


def _csv_cell(value: Any) -> Any:
    if _is_missing(value):
        return ""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _write_json(batches: Iterable[DataFrame], file: TextIO) -> None:
    separator = "\n"
    file.write("[")
    for batch in batches:
        names = list(batch.columns)
        for row in rows_of(batch):
            file.write(separator + strict_json(dict(zip(names, row, strict=True))))
            separator = ",\n"
    file.write("\n]\n")


def _write_latex(batches: Iterable[DataFrame], file: TextIO) -> None:
    """Write a tabular environment that needs no package."""
    for index, batch in enumerate(batches):
        names = list(batch.columns)
        if TYPESET in batch.attrs:
            _write_typeset(batch.attrs[TYPESET], file)
            return
        if index == 0:
            alignment = "".join("r" if is_number else "l" for is_number in _numeric(batch))
            file.write(_tabular_start(alignment, map(latex_text, names)))
        for row in rows_of(batch):
            file.write(" & ".join(map(_latex_cell, names, row)) + " \\\\\n")
    file.write(_TABULAR_END)


def _write_typeset(table: Typeset, file: TextIO) -> None:
    """Write a floating table with its caption. Its first two columns are the events' names."""
    file.write(f"\\begin{{table*}}\n\\centering\n\\caption{{{table.caption}}}\n")
    file.write(_tabular_start("ll".ljust(len(table.headings), "r"), table.headings))
    file.writelines(" & ".join(row) + " \\\\\n" for row in table.rows)
    file.write(_TABULAR_END + "\\end{table*}\n")


def _tabular_start(alignment: str, headings: Iterable[str]) -> str:
    return f"\\begin{{tabular}}{{{alignment}}}\n\\hline\n{' & '.join(headings)} \\\\\n\\hline\n"


def _latex_cell(name: str, value: Any) -> str:
    if _is_missing(value):
        return "--"
    text = text_cell(name, value)
    return f"${latex_number(text)}$" if isinstance(value, float) else latex_text(text)


def latex_text(text: str) -> str:
    """Return a user's text as LaTeX that prints it, whatever commands it holds."""
    return printable(text).translate(_LATEX)


def latex_number(text: str) -> str:
    """Return a number that Python has formatted, such as 2e-05 or inf, for LaTeX's mathematical mode."""
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    return f"{digits} \\times 10^{{{int(exponent)}}}" if exponent else digits


def _write_parquet(batches: Iterable[DataFrame], path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    tables = (pyarrow.Table.from_pandas(batch, preserve_index=False) for batch in batches)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _numeric(table: Table) -> list[bool]:
    return [column.dtype.kind in "fiu" or name.startswith("log10_") for name, column in table.items()]


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))

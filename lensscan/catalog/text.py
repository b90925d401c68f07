"""Rows of a delimited text file, gzipped or not: the common ground of manifests and sample tables."""

import codecs
import csv
import gzip
import io
import itertools
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from lensscan.errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"
_LONGEST_HEADER = 1 << 16  # characters; stops at once on a large file without line breaks
_MOST_LEADING_LINES = 10_000

# Everything that the standard library raises on a file that is not, or no longer, text.
TEXT_ERRORS = (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile, csv.Error)


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: Iterator[tuple[int, list[str]]]  # line number and cells, which `#` lines are among


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Decode as UTF-8, or as UTF-16 after its byte-order mark, unzipping if the content is gzip."""
    with path.open("rb") as plain:
        stream = gzip.GzipFile(fileobj=plain) if plain.peek(2).startswith(_GZIP_MAGIC) else plain
        is_utf16 = stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        with io.TextIOWrapper(stream, encoding="utf-16" if is_utf16 else "utf-8-sig", newline="") as text:
            yield text


@contextmanager
def open_table(path: Path) -> Iterator[TextTable]:
    """The header and the rows. Every row that is not a comment is as wide as the header."""
    with open_text(path) as text:
        header_line, line_number, first_rows = _find_header(text)
        delimiter = _find_delimiter(header_line.strip())
        header = [name.strip() for name in next(_split([header_line], delimiter), [])]
        while header and not header[-1]:
            header.pop()
        cells = _split(itertools.chain(first_rows, text), delimiter)
        yield TextTable(header, _full_rows(cells, len(header), line_number + 1))


def peek_header(path: Path) -> list[str]:
    """The column names, or none if the file is not text."""
    try:
        with open_table(path) as table:
            return table.header
    except TEXT_ERRORS:
        return []


def _find_header(text: TextIO) -> tuple[str, int, list[str]]:
    """The first line that is no comment; or, if that holds numbers, the comment before it (numpy.savetxt)."""
    comment = ""
    for number in range(1, _MOST_LEADING_LINES):
        line = text.readline(_LONGEST_HEADER)
        stripped = line.strip()
        if stripped.startswith("#"):
            comment = stripped.lstrip("# \t")
        elif not line or _starts_with_number(stripped):
            return comment, number - 1, [line]
        elif stripped.strip(",;"):
            return line, number, []
    return "", 0, []


def _find_delimiter(header_line: str) -> str | None:
    """None stands for runs of blanks. A lone column is read as CSV, so that its cells may hold spaces."""
    return next((mark for mark in ",;\t" if mark in header_line), None if " " in header_line else ",")


def _starts_with_number(line: str) -> bool:
    return line.lstrip("+-.")[:1].isdigit()


def _split(lines: Iterator[str] | list[str], delimiter: str | None) -> Iterator[list[str]]:
    if delimiter is None:
        return (line.split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _full_rows(rows: Iterator[list[str]], width: int, first_line: int) -> Iterator[tuple[int, list[str]]]:
    for number, cells in enumerate(rows, first_line):
        if not any(cells):
            continue
        if len(cells) != width and not cells[0].startswith("#"):
            if not "".join(cells).strip():
                continue
            if len(cells) < width or "".join(cells[width:]).strip():
                raise InputError(
                    f"line {number} has {len(cells)} values under {width} column names. "
                    "Give every line one value for each column; if the file was cut short, copy it again."
                )
        yield number, cells

"""One module for each format, chosen by the file's content.

A reader offers `recognises(file)`, which only glances at the file, and `read(file, label)`, which returns
the needed columns under standard names. It converts nothing, and its InputErrors leave out the path.
"""

import dataclasses
from pathlib import Path
from typing import Protocol

from lensscan.catalog.columns import check_columns
from lensscan.catalog.raw import RawSamples
from lensscan.catalog.readers import feather, hdf5_table, npz, parquet, pycbc, text_table
from lensscan.catalog.readers.sample_file import DAMAGE_ERRORS, SampleFile
from lensscan.errors import InputError


class Reader(Protocol):
    def recognises(self, file: SampleFile) -> bool: ...
    def read(self, file: SampleFile, label: str | None) -> RawSamples: ...


# The first to recognise a file reads it, so a producer's layout goes before the plain table that holds it.
READERS: tuple[Reader, ...] = (pycbc, hdf5_table, feather, parquet, npz, text_table)


def read_samples(path: Path, label: str | None = None) -> RawSamples:
    try:
        with SampleFile(path) as file:
            reader = next((reader for reader in READERS if reader.recognises(file)), None)
            if reader is None:
                raise InputError(_why_unknown(file))
            raw = reader.read(file, label)
    except InputError:
        raise
    except DAMAGE_ERRORS as error:
        raise InputError(f"is damaged or cut short ({error}). Write or download it again.") from error
    if label is not None and raw.label is None:
        raise InputError(f"has no label {label!r}: a {raw.format} file has none. Leave label empty.")
    return dataclasses.replace(raw, columns=check_columns(raw.columns))


def looks_like_samples(path: Path) -> bool:
    """Whether a reader would take the file up. A damaged one counts, so that it is reported."""
    try:
        with SampleFile(path) as file:
            return any(reader.recognises(file) for reader in READERS)
    except DAMAGE_ERRORS:
        return True


def _why_unknown(file: SampleFile) -> str:
    if not file.head:
        return "is empty. Write or download it again."
    if file.head.startswith(b"\x80"):
        return "is a pickle, which could run code and is never opened. Save the samples as CSV or Feather."
    if file.head.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data. Run `git lfs pull` in its repository."
    return (
        "holds no posterior samples in a known format. Give a PyCBC posterior file, or a table (UTF-8 text, "
        "CSV, Feather, Parquet, npz, flat HDF5) with columns named like mass_1, mass_2, "
        "luminosity_distance, ra and dec."
    )

"""NumPy archives: an array for each column, or a single structured array."""

import numpy as np

from lensscan.catalog.columns import select_columns
from lensscan.catalog.raw import RawSamples
from lensscan.catalog.readers.sample_file import SampleFile
from lensscan.errors import InputError
from lensscan.model.arrays import Array


def recognises(file: SampleFile) -> bool:
    """A zip archive whose first member, named from byte 30, is an array."""
    name_length = int.from_bytes(file.head[26:28], "little")
    return file.head.startswith(b"PK\x03\x04") and file.head[30 : 30 + name_length].endswith(b".npy")


def read(file: SampleFile, label: str | None) -> RawSamples:
    with file.path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        if len(archive.files) == 1:
            table = _member(archive, archive.files[0])
            selected = select_columns(table.dtype.names or ())
            columns = {standard: table[name] for standard, name in selected.items()}
        else:
            selected = select_columns(archive.files)
            columns = {standard: _member(archive, name) for standard, name in selected.items()}
    return RawSamples("npz", columns)


def _member(archive: np.lib.npyio.NpzFile, name: str) -> Array:
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            f"{name} is a pickle, which could run code and is never opened. Save arrays of numbers."
        ) from None

"""Flat HDF5: a dataset for each column at the root, or a root that holds a single group or compound table."""

from typing import TYPE_CHECKING

import numpy as np

from lensscan.catalog.columns import select_columns, standard_name
from lensscan.catalog.raw import Columns, RawSamples
from lensscan.catalog.readers.sample_file import SampleFile

if TYPE_CHECKING:
    import h5py


def recognises(file: SampleFile) -> bool:
    return file.is_hdf5 and any(map(standard_name, column_names(_table(file.hdf5))))


def read(file: SampleFile, label: str | None) -> RawSamples:
    table = _table(file.hdf5)
    return RawSamples("hdf5", read_columns(table, select_columns(column_names(table))))


def column_names(table: "h5py.Group | h5py.Dataset") -> list[str]:
    """The fields of a compound dataset, or the datasets of a group."""
    import h5py

    if isinstance(table, h5py.Dataset):
        return list(table.dtype.names or ())
    return [name for name in table if isinstance(table.get(name), h5py.Dataset)]


def read_columns(table: "h5py.Group | h5py.Dataset", selected: dict[str, str]) -> Columns:
    """Only the selected columns are loaded. A scalar stands for a fixed parameter."""
    columns = {standard: np.asarray(table[name][()]) for standard, name in selected.items()}
    count = max((values.size for values in columns.values()), default=0)
    return {name: values if values.ndim else np.full(count, values) for name, values in columns.items()}


def _table(root: "h5py.File") -> "h5py.Group | h5py.Dataset":
    members = [name for name in root if not name.endswith("__table_column_meta__")]  # astropy's units
    return root[members[0]] if len(members) == 1 else root

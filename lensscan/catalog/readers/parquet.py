"""Parquet tables."""

from lensscan.catalog.columns import select_columns
from lensscan.catalog.raw import RawSamples
from lensscan.catalog.readers.feather import arrow_columns
from lensscan.catalog.readers.sample_file import SampleFile


def recognises(file: SampleFile) -> bool:
    return file.head.startswith(b"PAR1")


def read(file: SampleFile, label: str | None) -> RawSamples:
    from pyarrow.parquet import ParquetFile

    # An open stream, since pyarrow would take some paths for addresses.
    with file.path.open("rb") as stream, ParquetFile(stream) as source:
        selected = select_columns(source.schema_arrow.names)
        table = source.read(columns=list(selected.values()), use_threads=False)
    return RawSamples("parquet", arrow_columns(table, selected))

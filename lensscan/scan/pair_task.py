"""The task that computes one tile of pairs and writes it."""

from typing import NamedTuple

import numpy as np

from lensscan.model.delays import DelayDistribution
from lensscan.scan.scheduling import Shared
from lensscan.scan.store import ScanStore
from lensscan.scan.tiles import Tile, is_finished, write_tile
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.status import Status
from lensscan.statistics.tables import PairTables


class TileJob(NamedTuple):
    """What all the tiles of a scan share, besides the tables that the fits used too."""

    store: ScanStore
    delays: DelayDistribution


def compare_pairs(tile: Tile, tables: Shared[PairTables], job: Shared[TileJob]) -> None:
    """Compute the tile unless it is already finished."""
    store, delays = job.get()
    if is_finished(store, tile):
        return
    row_records = store.read("summary", tile.rows)
    column_records = row_records if tile.on_diagonal else store.read("summary", tile.columns)
    row_gps, column_gps = store.read("gps", tile.rows), store.read("gps", tile.columns)
    values = compare_tile(
        row_records,
        column_records,
        tables.get(),
        row_gps=row_gps,
        column_gps=column_gps,
        upper_triangle=tile.on_diagonal,
    )

    delay_prior = delays.log10_density(np.abs(column_gps - row_gps[:, None])).astype(np.float32)
    delay_prior[values.status == Status.PENDING] = np.nan
    write_tile(store, tile, {**values._asdict(), "log10_delay_prior": delay_prior}, row_gps, column_gps)

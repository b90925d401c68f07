"""Compare pairs of events from their records. This is the entry to the compiled pair kernel.

    sky overlap = 4 pi x integral of P_1 P_2 over the sky
    overlap     = integral of P_1 P_2 / prior over masses, chi_eff and the sky
    C           = Z_lensed / (Z_1 Z_2)

P is an event's posterior under the reference prior, and C is the coherence ratio of Eq. (17) of the paper.
`kernels.pair` says how they are computed.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's record is the array of numbers that holds
the Gaussian mixtures fitted to its samples.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from lensscan.compilation import is_compiled
from lensscan.model.numerics import Array
from lensscan.statistics.kernels.lanes import aligned
from lensscan.statistics.kernels.pair import (
    AWAITS_PHASE,
    FLOAT_FIELDS,
    HULLS_LENGTH,
    SCRATCH_LENGTH,
    BeforePhase,
    Options,
    Pair,
    fill_tile,
)
from lensscan.statistics.kernels.pair_phases import PHASE_SCRATCH_LENGTH, add_phases
from lensscan.statistics.networks import CatalogNetworks
from lensscan.statistics.pair_tables import (
    FACTOR_POINTS_SHAPE,
    POINTS_SHAPE,
    KernelTables,
    NetworkTables,
    PairTables,
)
from lensscan.statistics.record import LOG_CEILING, RECORD_LENGTH
from lensscan.statistics.status import NO_MORSE, SCREENING_FLOOR, Status

_FULL_EFFORT = 1e30  # an effort factor that lifts any C above every threshold in `kernels.precision`
_DELAY_ROWS = 32  # rows whose delay prior is computed at once; a choice that keeps arrays in the CPU's cache


class PairValues(NamedTuple):
    """The statistics of a tile of pairs, as arrays [row, column]."""

    log10_sky_overlap: Array
    log10_overlap: Array
    log10_coherence: Array
    log10_coherence_error: Array  # one sigma
    status: Array  # a value of Status
    log10_phase_factor: Array  # the part of log10_coherence that comes from phase and polarisation
    morse_difference: Array  # the later image's likeliest phase lead in quarter turns, or else NO_MORSE
    morse_probability: Array  # of that difference, if the pair is lensed


def compare_tile(
    rows: Array,
    columns: Array,
    tables: PairTables,
    *,
    row_gps: Array,
    column_gps: Array,
    upper_triangle: bool = False,
    screen: bool = True,
    tiers: bool = True,
) -> PairValues:
    """Return the statistics of every record in `rows` with every record in `columns`.

    Both are arrays [event, RECORD_LENGTH], and the GPS times are in seconds. With `upper_triangle`, pairs on
    and below the diagonal stay pending. With `screen`, pairs that are far apart get log10 C = -inf without
    being integrated. Without `tiers`, every pair gets all the factors and as many draws as the strongest
    pairs do, at a hundred times the cost.
    """
    if (tables.kernel.points.shape, tables.kernel.factor_points.shape) != (POINTS_SHAPE, FACTOR_POINTS_SHAPE):
        raise ValueError("the tables were made for another kernel")
    floor, effort = SCREENING_FLOOR if screen else 0.0, 1.0 if tiers else _FULL_EFFORT
    options = Options(floor, effort, bool(upper_triangle), bool(tables.phase))
    return _run_kernel(rows, columns, row_gps, column_gps, tables.kernel, options)


def has_pair_kernel() -> bool:
    """Return whether the pair kernel has been compiled into the cache."""
    return is_compiled(fill_tile)


def load_pair_kernel(*, with_phases: bool = False) -> None:
    """Compile or load the pair kernel, and perhaps that of the phases, by giving them no pairs."""
    records, gps = np.empty((0, RECORD_LENGTH), np.float32), np.empty(0)
    axes = dict.fromkeys(KernelTables._fields, 2) | {"root": 5, "ratio": 3, "sites": 3}
    tables = KernelTables(*(np.empty((0,) * count, np.float32) for count in axes.values()))
    _run_kernel(records, records, gps, gps, tables, Options(0.0, 1.0, False, True), with_phases)


def _run_kernel(
    rows: Array,
    columns: Array,
    row_gps: Array,
    column_gps: Array,
    tables: KernelTables,
    options: Options,
    with_phases: bool = False,
) -> PairValues:
    rows, columns = (np.require(records, np.float32, ["C", "W"]) for records in (rows, columns))
    times = tuple(np.array(gps, float) for gps in (row_gps, column_gps))
    if (rows.shape, columns.shape) != tuple((gps.size, RECORD_LENGTH) for gps in times):
        raise ValueError("the kernel needs one whole record for each time")
    values = np.full((FLOAT_FIELDS, len(rows), len(columns)), np.nan, np.float32)
    status, morse = codes = np.empty((2, *values.shape[1:]), np.uint8)
    status[:], morse[:] = Status.PENDING, NO_MORSE
    scratch = aligned(max(SCRATCH_LENGTH, PHASE_SCRATCH_LENGTH))
    scratch.fill(0)
    kept = np.empty((*status.shape, len(BeforePhase._fields)))
    arguments = rows, columns, (times[0], times[1]), tables, options, scratch, values
    fill_tile(*arguments, codes, kept, aligned(len(rows) + len(columns), HULLS_LENGTH))
    if with_phases or (morse == AWAITS_PHASE).any():
        add_phases(*arguments, morse, kept)
    return PairValues(**dict(zip(Pair._fields, (*values, *codes), strict=True)))


class Comparison(NamedTuple):
    """The tables with which each pair of a catalog is compared, which are those of its own networks."""

    networks: CatalogNetworks
    by_network: Mapping[str, NetworkTables]  # by the names of the `delay_networks`

    def compare(
        self,
        rows: Array,
        columns: Array,
        tables: PairTables,
        *,
        row_gps: Array,
        column_gps: Array,
        seen_by: tuple[Array, Array] | None = None,
        **options: bool,
    ) -> dict[str, Array]:
        """Return the arrays of `compare_tile` by name, and `log10_delay_prior`, the lensed delay's density.

        `tables` are those that the events were fitted with. `seen_by` has the indices of the rows' and the
        columns' networks, if these are not the ones that observed at their times.
        """
        down, across = seen_by or (self.networks.at(row_gps), self.networks.at(column_gps))
        blocks = list(product(np.unique(down).tolist(), np.unique(across).tolist())) or [(0, 0)]
        if len(blocks) == 1:
            return self._block(blocks[0], rows, columns, tables, row_gps, column_gps, options)
        is_triangle = options.get("upper_triangle", False)
        values: dict[str, Array] = {}
        for block in (each for each in blocks if each[0] <= each[1] or not is_triangle):
            i, j = np.flatnonzero(down == block[0]), np.flatnonzero(across == block[1])
            own = options | {"upper_triangle": is_triangle and block[0] == block[1]}
            part = self._block(block, rows[i], columns[j], tables, row_gps[i], column_gps[j], own)
            values = values or _pending(part, (len(rows), len(columns)))
            computed = np.nonzero(part["status"])
            cells = np.array([i[computed[0]], j[computed[1]]])
            if is_triangle:  # A pair's values do not depend on which of its events is the row.
                cells.sort(axis=0)
            for name, array in values.items():
                array[cells[0], cells[1]] = part[name][computed]
        return values

    def in_full(self, records: Array, tables: PairTables, gps: Array) -> dict[str, Array]:
        """Return the values [1] of the pair of two events: a scan's, or in full if it would be screened."""
        arguments = records[:1], records[1:], tables
        values = self.compare(*arguments, row_gps=gps[:1], column_gps=gps[1:])
        if values["status"].item() == Status.BELOW_FLOOR:
            values = self.compare(*arguments, row_gps=gps[:1], column_gps=gps[1:], screen=False, tiers=False)
        return {name: value[0] for name, value in values.items()}

    def _block(
        self,
        networks: tuple[int, int],
        rows: Array,
        columns: Array,
        tables: PairTables,
        row_gps: Array,
        column_gps: Array,
        options: Mapping[str, bool],
    ) -> dict[str, Array]:
        """Return what `compare` does, for rows that one network saw and columns that one network saw."""
        own = self.by_network[self.networks.delay_network(networks)]
        if own.log_ceiling_excess:
            rows, columns = np.array(rows), np.array(columns)
            for records in (rows, columns):  # Each holds the logarithm of the ceiling's square root.
                records[:, LOG_CEILING] += own.log_ceiling_excess / 2
        tables = own.applied(tables)
        values = compare_tile(
            rows, columns, tables, row_gps=row_gps, column_gps=column_gps, **options
        )._asdict()
        delays, delay_prior = own.population.delays, np.empty(values["status"].shape, np.float32)
        assert delays is not None
        for first in range(0, len(rows), _DELAY_ROWS):
            some = slice(first, first + _DELAY_ROWS)
            delay_prior[some] = delays.log10_density(column_gps - row_gps[some, None])
        delay_prior[values["status"] == Status.PENDING] = np.nan
        return values | {"log10_delay_prior": delay_prior}


def _pending(like: Mapping[str, Array], shape: tuple[int, int]) -> dict[str, Array]:
    """Return arrays of this shape in which every pair is pending, with the names and types of `like`."""
    blanks = {"status": Status.PENDING, "morse_difference": NO_MORSE}
    return {name: np.full(shape, blanks.get(name, np.nan), array.dtype) for name, array in like.items()}

"""The numbers that the pair kernel and the store exchange: an event's record, and a pair's status.

    record = header, four mixtures, the mixture of spins, the distribution of the phase

A record is one row of float32 that summarises an event's posterior P. `coordinates` defines v, w, u and the
prior, whose Gaussian part is g = (chirp mass)^2 phi(v) phi(w) phi(u). Three of the mixtures describe P
divided by the square root of their factors of g, so that the plain product of two events' mixtures is
P_1 P_2 / g.

    SKY        P            the sky position as a vector
    INTRINSIC  P / sqrt(g)  ln chirp mass, v and w
    EXTRINSIC  P / sqrt(g)  the sky, u, and ln d - slopes . (ln chirp mass, v, w) - edge-on slope x edge_on(u)
    COUPLED    P            the sky, u, ln chirp mass, v and w
    SPINS      P / sqrt(g)  ln chirp mass, v, and the scaled chi_eff and chi_diff

Each mixture is a table with a column for each component. Its rows are log2 of the weight, one over the
component's number of samples, the mean, and the lower triangle of the covariance, row by row.

A store is a scan's saved output.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import Array
from lensscan.statistics.mixture import Mixture

# These are the indices of the header's fields.
KEY = 0  # two whole numbers from a hash of the fit, which seed random draws and order a pair's events
LOG_EVIDENCE = 2  # ln of the evidence as an unrelated event, divided by that under the reference prior
EVIDENCE_VARIANCE = 3  # the variance of that logarithm
LOG_CEILING = 4  # the sum of two events' values bounds ln of their pair's population weight
IN_MODEL = 5  # 1 if the model can make the event, lensed or not
SLOPES = 6  # the three slopes of ln d with the intrinsic coordinates
IS_COUPLED = 9  # 1 if the intrinsic coordinates measurably depend on the extrinsic ones
COUNTS = 10  # the numbers of components in the first four mixtures
EDGE_ON_SLOPE = 14  # the slope of ln d with edge_on(u)
# This field is 1, or 0 in the records of earlier releases. A store only grows if its pairs' values can be
# reproduced, so two records with 0 keep those releases' rules for their draws and their error.
REVISION = 15
_HEADER = 16

LOG2_WEIGHT, INVERSE_COUNT, MEAN = 0, 1, 2  # the first rows of a mixture's table
_ABSENT = -1e4  # the log2 weight of an unused column

lower_triangle = cache(np.tril_indices)


class Block(NamedTuple):
    """The position and shape of one mixture's table within a record."""

    start: int
    columns: int  # the most components that it can hold
    dimensions: int
    count_at: int  # the index of the field that holds its number of components

    @property
    def stop(self) -> int:
        """The index of the first field after the table."""
        return self.start + self.columns * (MEAN + self.dimensions * (self.dimensions + 3) // 2)

    def table(self, records: Array) -> Array:
        """Return a view [..., row, component] of the table in `records` [..., RECORD_LENGTH]."""
        return records[..., self.start : self.stop].reshape(*records.shape[:-1], -1, self.columns)

    def write(self, record: Array, mixture: Mixture, samples: Array) -> None:
        """Write a mixture into `record`, with the effective number of `samples` in each component."""
        table, count = self.table(record), samples.size
        rows, columns = lower_triangle(self.dimensions)
        if count < self.columns:
            table[LOG2_WEIGHT], table[MEAN + self.dimensions :] = _ABSENT, (rows == columns)[:, None]
        used = table[:, :count]
        used[LOG2_WEIGHT], used[INVERSE_COUNT] = mixture.log_weights / math.log(2), 1 / samples
        used[MEAN : MEAN + self.dimensions] = mixture.means.T
        used[MEAN + self.dimensions :] = mixture.covariances[:, rows, columns].T
        record[self.count_at] = count

    def read(self, record: Array) -> Mixture:
        """Return the mixture that one record holds, in double precision."""
        table = self.table(record)[:, : int(record[self.count_at])].astype(float)
        return Mixture(table[LOG2_WEIGHT] * np.log(2), *self.moments(table))

    def moments(self, table: Array) -> tuple[Array, Array]:
        """Return a table's means [..., component, coordinate] and its full covariance matrices."""
        rows, columns = lower_triangle(self.dimensions)
        entries = table[..., MEAN:, :].swapaxes(-1, -2)
        covariances = np.empty((*entries.shape[:-1], self.dimensions, self.dimensions))
        covariances[..., rows, columns] = covariances[..., columns, rows] = entries[..., self.dimensions :]
        return entries[..., : self.dimensions], covariances


SKY = Block(_HEADER, 16, 3, COUNTS)
INTRINSIC = Block(SKY.stop, 16, 3, COUNTS + 1)
EXTRINSIC = Block(INTRINSIC.stop, 48, 5, COUNTS + 2)
COUPLED = Block(EXTRINSIC.stop, EXTRINSIC.columns, 7, COUNTS + 3)

# The records of store format 1 end here. If the rest is zero, the event has no second spin and no phase.
BOTH_SPINS = COUPLED.stop  # 1 if the samples hold both aligned spins under a known prior
# EXTRINSIC and COUPLED may end with a component for unsampled modes. This field is the factor on its weight
# if it is in use, -1 if it is switched off, and 0 if there is none.
UNSAMPLED = BOTH_SPINS + 2
PRECESSION = BOTH_SPINS + 3  # the 13 fields from here on describe the in-plane spins, as `phases` lays out
SPINS = Block(BOTH_SPINS + 16, 16, 4, BOTH_SPINS + 1)
PHASE, PHASE_LENGTH = SPINS.stop, 96  # the module `phases` lays out these fields
PHASE_SIDEREAL_ANGLE = PHASE + 1
RECORD_LENGTH = PHASE + PHASE_LENGTH


def log_evidence(record: Array) -> float:
    """Return ln of the event's evidence as an unrelated event, divided by that under the reference prior."""
    return float(record[LOG_EVIDENCE])


def scale_unsampled(record: Array, factor: float) -> None:
    """Set the factor on the weight of the record's component for unsampled modes. Zero switches it off."""
    if (now := float(record[UNSAMPLED])) == 0:
        return
    before, after = (np.log2(each) if each > 0 else _ABSENT for each in (now, factor))
    for block in (EXTRINSIC, COUPLED):
        others = int(record[block.count_at]) - (now > 0)
        block.table(record)[LOG2_WEIGHT, others] += after - before
        record[block.count_at] = others + (factor > 0)
    record[UNSAMPLED] = factor or -1


def rotate_sky(records: Array, angles: Array) -> Array:
    """Return a copy of `records` [event, field] with each event turned about the Earth's axis.

    Its angle, in rad, is added both to its right ascension and to its sidereal time. The detectors then hold
    the same data, so the phases stay valid.
    """
    rotated = np.array(records, np.float32, order="C")
    cosine, sine = np.cos(angles)[:, None], np.sin(angles)[:, None]

    def turn(table: Array, x: int, y: int) -> None:
        first, second = table[:, x], table[:, y]
        table[:, x], table[:, y] = cosine * first - sine * second, sine * first + cosine * second

    for block in (SKY, EXTRINSIC, COUPLED):
        table, xx = block.table(rotated), MEAN + block.dimensions
        turn(table, MEAN, MEAN + 1)
        for row in range(2, block.dimensions):
            turn(table, xx + row * (row + 1) // 2, xx + row * (row + 1) // 2 + 1)
        along, mixed, across = table[:, xx : xx + 3].astype(float).swapaxes(0, 1)
        table[:, xx] = cosine**2 * along - 2 * cosine * sine * mixed + sine**2 * across
        table[:, xx + 1] = cosine * sine * (along - across) + (cosine**2 - sine**2) * mixed
        table[:, xx + 2] = sine**2 * along + 2 * cosine * sine * mixed + cosine**2 * across
    rotated[:, PHASE_SIDEREAL_ANGLE] += angles
    return rotated

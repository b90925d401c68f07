"""Which detectors were on at each time, where lists of their observing segments say so.

A set of detectors is a whole number, whose bit k stands for detector k of the network that observes at that
time. So zero means that none is on. Where no list applies the set is UNKNOWN, and each detector counts as on
with its duty factor, independently from one moment to the next.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from lensscan.model.detectors.networks import Network
from lensscan.model.numerics import Array

UNKNOWN = -1  # As an index, it picks the value that `with_mean` appends.


class OnTimes(NamedTuple):
    """The set of live detectors, as a step function of GPS time."""

    edges: Array  # GPS s, rising
    sets: Array  # before the first edge, between each two, and after the last

    @classmethod
    def of_segments(cls, segments: Sequence[ArrayLike], span: Sequence[float]) -> Self:
        """Return the on-times of detectors with these segments, which are known only within `span`.

        Each detector has rows of GPS start and end, which rise and do not overlap.
        """
        switches = [np.ravel(own) for own in segments]
        edges = np.unique(np.clip(np.concatenate([span, *switches]), *span))  # type: ignore[call-overload]
        sets = sum(np.searchsorted(own, edges[:-1], "right") % 2 << bit for bit, own in enumerate(switches))
        return cls(edges.astype(float), np.r_[UNKNOWN, sets, UNKNOWN])

    @classmethod
    def joined(cls, parts: Iterable["OnTimes"]) -> Self:
        """Return one step function from parts that are known over successive spans."""
        every = [*parts]
        edges, sets = [part.edges for part in every], [part.sets[1:] for part in every]
        return cls(np.concatenate([np.empty(0), *edges]), np.concatenate([[UNKNOWN], *sets]))

    def at(self, gps: ArrayLike) -> Array:
        """Return the set of live detectors at each GPS time."""
        return self.sets[np.searchsorted(self.edges, gps, "right")]

    def within(self, span: Sequence[float] | Array) -> tuple[Array, Array]:
        """Return the edges that cut a span into pieces with one set each, and the set of each piece."""
        edges = np.unique(np.clip(np.r_[span, self.edges], *span))
        return edges, self.at(edges[:-1])

    def is_known_in(self, span: Sequence[float] | Array) -> bool:
        """Return whether lists cover any part of this span of GPS time."""
        return bool(self.edges.size and np.any(self.within(span)[1] != UNKNOWN))


NO_LISTS = OnTimes.joined([])


def members(sets: ArrayLike, network: Network) -> Array:
    """Return which of the network's detectors each set holds, as booleans [..., detector]."""
    return np.asarray(sets)[..., None] >> np.arange(len(network.detectors)) & 1 == 1


def every_set(network: Network) -> Array:
    """Return the `members` of the sets 0, 1, 2 and so on, up to that of all the network's detectors."""
    return members(np.arange(2 ** len(network.detectors)), network)


def with_mean(values: Array, network: Network) -> Array:
    """Return values [..., set] of `every_set`, followed by their mean under the duty factors."""
    duty = np.array([detector.duty_factor for detector in network.detectors])
    mean = values @ np.where(every_set(network), duty, 1 - duty).prod(axis=1)
    return np.concatenate([values, np.asarray(mean)[..., None]], axis=-1)

"""The distribution of delays between events that must both lie in the observing windows.

With w(t) one inside a window and zero outside, and for delays dt >= 0,

    T = integral of w(t) dt                          is the live time,
    W(dt) = integral of w(t) w(t + dt) dt            has the integral T^2 / 2,
    p(dt | unrelated) = 2 W(dt) / T^2,
    p(dt | lensed) = p_lens(dt) W(dt) / (T F),       with F = integral of p_lens W / T.

For one window, p(dt | unrelated) is the triangle of Eqs. (31), (C1) and (C7) of the paper.

F is the probability that an image in a window has its later partner in a window too. W cancels in the ratio
of the two densities, which leaves the time-delay factor p_lens(dt) T / (2 F). That is the ratio of the
leading factors of Eqs. (35) and (32).

Where the detectors' on-times are known, w(t) in W becomes the relative rate of detections, which raises both
densities at delays of hours. The two events' data say which detectors were on, so that cancels too. Only
the normalisations change, by the factors in `exposure`.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, pairwise

import numpy as np

from lensscan.errors import InputError
from lensscan.model.detectors.times import Window, window_overlap
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import Array

NetworkPair = tuple[str, str]

# Gauss-Legendre nodes on each piece, where the integrand is a power law times a straight line.
NODES_PER_PIECE = 6


def live_time(windows: Sequence[Window]) -> float:
    """Return T in seconds. Duty factors are not taken off, because they belong to the selection function."""
    return float(sum(window.end - window.start for window in _in_order(windows)))


def live_time_fractions(windows: Sequence[Window]) -> dict[str, float]:
    """Return the fraction of T for which each network observes, by the network's name."""
    total = live_time(windows)
    fractions: dict[str, float] = defaultdict(float)
    for window in windows:
        fractions[window.network] += (window.end - window.start) / total
    return dict(fractions)


def unrelated_delay_density(edges: Array, rates: Array, delay: Array | float) -> Array:
    """Return the density per second of the absolute delay between two independent events.

    Events are detected at the relative `rates`, each of which holds between two of the GPS times `edges`.
    This is Eq. (31) of the paper, generalised to gaps and to a changing rate.
    """
    times = edges - edges[0]  # Counting from the start keeps short delays from being rounded off.
    below = np.r_[0, np.cumsum(rates * np.diff(times))]
    overlaps = [rates @ np.diff(np.interp(times + lag, times, below)) for lag in np.abs(np.ravel(delay))]
    return 2 * np.reshape(overlaps, np.shape(delay)) / below[-1] ** 2


def pair_fractions(windows: Sequence[Window], delays: DelayDistribution) -> dict[NetworkPair, float]:
    """Return the parts that add up to F, by the networks that see the earlier and the later image."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES_PER_PIECE)
    total = live_time(windows)
    fractions: dict[NetworkPair, float] = defaultdict(float)
    for first, second in _window_pairs(windows):
        kinks = np.subtract.outer(second.span, first.span).ravel().clip(min=0)
        knots = delays.knots
        edges = np.union1d(kinks, knots[(knots > kinks.min()) & (knots < kinks.max())])
        if kinks.max() > knots[-1]:  # the steep tail needs pieces as fine as the table's
            edges = np.union1d(edges, np.geomspace(max(knots[-1], kinks.min()), kinks.max(), len(knots)))
        half_width = np.diff(edges)[:, None] / 2
        lag = edges[:-1, None] + half_width * (1 + nodes)
        integrand = 10 ** delays.log10_density(lag) * window_overlap(first.span, second.span, lag)
        fractions[first.network, second.network] += float(np.sum(integrand * half_width * weights)) / total
    return dict(fractions)


def _window_pairs(windows: Sequence[Window]) -> Iterator[tuple[Window, Window]]:
    """Return every pair of an earlier and a later window, and each window with itself."""
    return combinations_with_replacement(_in_order(windows), 2)


def _in_order(windows: Sequence[Window]) -> list[Window]:
    """Return the windows in order of time, or raise an InputError if one is empty or two overlap."""
    if not windows:
        raise InputError("There is no observing window. Give at least one.")
    for window in windows:
        if not 0 < window.end - window.start < np.inf:
            raise InputError(
                f"The observing window {window.run} runs from GPS {window.start} to {window.end}. "
                "Give finite times, with the end after the start."
            )
    ordered = sorted(windows, key=lambda window: window.start)
    for earlier, later in pairwise(ordered):
        if later.start < earlier.end:
            raise InputError(
                f"The observing windows {earlier.run} and {later.run} overlap, which would count time twice. "
                "Shorten or merge them."
            )
    return ordered

"""Notice when a scan's events are only part of a catalog.

The prior odds of a pair fall with the number of events, and its false-alarm probability rises with the number
of pairs. So the best pair of a catalog looks far more significant when it is scanned alone.
"""

from collections.abc import Sequence

import numpy as np

from lensscan.catalog.releases.published import SAME_TIME, published_events
from lensscan.catalog.truth import read_truth
from lensscan.model.detectors.times import Window, window_spans
from lensscan.model.numerics import Array

# Both are choices. Catalogs of one run differ in their thresholds, but seldom by half of their events. Among
# fewer than ten events, a candidate's own two are in over a third of the background's pairs.
_LEAST_FRACTION = 0.5
FEWEST_EVENTS = 10


def why_incomplete(files: Array, gps: Array, windows: Sequence[Window]) -> str | None:
    """Return a notice if the events of these files and GPS times cannot stand for a catalog, or else None.

    Simulated events are compared with their whole simulation, and real ones with the published catalogs.
    """
    truth = read_truth(files, gps)
    known = _published_times(gps) if truth is None else truth.simulated_gps
    start, end = window_spans(windows).T
    expected = int(np.count_nonzero(((start <= known[:, None]) & (known[:, None] <= end)).any(axis=1)))
    if gps.size < _LEAST_FRACTION * expected:
        whole = "its observing runs are known to have" if truth is None else "the simulation has"
        cause, example = f"The store holds {gps.size:,} event(s), but {whole} {expected:,}", expected
    elif truth is None and gps.size < FEWEST_EVENTS:
        cause, example = f"The store holds {gps.size} event(s), which are too few for a background", None
    else:
        return None
    return (
        f"{cause}. If they were chosen from a larger catalog, their odds are too high. The significance and "
        "catalog_probability are left empty. To get them, scan the whole catalog, or scan again with the "
        f"number of events that these were chosen from, as in --catalog-size {example or 'N'}."
    )


def _published_times(gps: Array) -> Array:
    """Return the times of all published events, or none if the events at `gps` include none of them."""
    times, own = np.array([event.gps for event in published_events()]), np.sort(gps)
    is_real = np.any(np.searchsorted(own, times - SAME_TIME) < np.searchsorted(own, times + SAME_TIME))
    return times if is_real else times[:0]

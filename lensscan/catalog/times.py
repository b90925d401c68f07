"""An event's GPS time: from the manifest, else the samples, else a full name."""

from pathlib import Path

import numpy as np

from lensscan.catalog.entry import EventEntry
from lensscan.catalog.gps import EARLIEST_GPS, LATEST_GPS
from lensscan.catalog.names import gps_from_name
from lensscan.catalog.raw import Columns, Remarks
from lensscan.errors import InputError

_SAME_TIME = 2.0  # s
_WIDEST_SPREAD = 10.0  # s; a merger time is measured to a fraction of a second


def event_time(entry: EventEntry, columns: Columns, remarks: Remarks) -> float:
    sampled, objection = _sampled_time(columns)
    if entry.gps is not None:
        if sampled is not None and abs(sampled - entry.gps) > _SAME_TIME:
            remarks.notices.append(
                f"The manifest's gps overrides the samples' time, which is over {_SAME_TIME:g} s away."
            )
        return entry.gps
    if sampled is not None:
        return sampled
    named = gps_from_name(entry.name or "") or gps_from_name(Path(entry.file).name)
    if named is None:
        raise InputError(f"{objection}. List the file in a manifest with a gps column.")
    remarks.notices.append("The time comes from the event's name, to 1 s. A manifest's gps overrides it.")
    return named


def _sampled_time(columns: Columns) -> tuple[float | None, str]:
    """The median time, or why there is none."""
    times = columns.get("geocent_time")
    if times is None:
        return None, "has no time column"
    if times.dtype.kind == "f" and times.dtype.itemsize < 8:
        return None, "its times are in single precision, which rounds GPS times by a minute"
    if not np.all((times >= EARLIEST_GPS) & (times <= LATEST_GPS)):
        return None, "its time column does not hold GPS times"
    if np.ptp(times) > _WIDEST_SPREAD:
        return None, f"its times span {np.ptp(times):.3g} s, too long for one event"
    return float(np.median(times)), ""

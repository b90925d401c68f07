"""The lists of observing segments that ship with the package, and the choice of those that a catalog uses.

The lists are those of the Gravitational Wave Open Science Center (https://gwosc.org/timeline) for the open
data of O1 to O4a, as collected in github.com/ricokaloklo/duty-cycle, under the licence CC BY 4.0.
`python -m lensscan.catalog.segments FOLDER` packs that collection's files, such as o3a_H1_times.dat, into
catalogs/segments.npz. Each list becomes the whole seconds from one switch of the detector to the next.
"""

import functools
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lensscan.catalog.runs import known_runs, network_runs
from lensscan.files import catalogs_folder, read_arrays
from lensscan.model.detectors.networks import Network
from lensscan.model.detectors.on_times import OnTimes
from lensscan.model.detectors.times import Window
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Model
from lensscan.model.selection.grid import SelectionGrid
from lensscan.model_files.networks import read_segments

SHIPPED, OWN = "GWOSC", "network file"  # the sources of on-times, as a store names them


def on_time_sources(
    windows: Sequence[Window], grids: Mapping[str, SelectionGrid], model: Model, *, are_stated: bool
) -> dict[str, str]:
    """Return the source of the on-times of each window that has any, by the name of its run.

    A network's own lists hold in any window in which they have a detector on. The shipped ones hold for a
    known run with its own network, unless the windows `are_stated` by a manifest, as those of simulated
    events are. A model without duty factors has all detectors always on.
    """
    sources = {}
    for window in windows if model.detection.duty_factors else ():
        network = grids[window.network].network
        if network.listed_span is not None:
            if np.any(_of_window(window, network, OWN).sets > 0):
                sources[window.run] = OWN
        elif not are_stated and window.run in {run.run for run in network_runs(window.network)} & {
            *_shipped()
        }:
            sources[window.run] = SHIPPED
    return sources


def load_on_times(
    windows: Sequence[Window], grids: Mapping[str, SelectionGrid], sources: Mapping[str, str]
) -> OnTimes:
    """Return the on-times within the windows that have one of these `on_time_sources`."""
    listed = sorted((window for window in windows if window.run in sources), key=lambda window: window.start)
    return OnTimes.joined(_of_window(each, grids[each.network].network, sources[each.run]) for each in listed)


def describe_on_times(attributes: Mapping[str, Any]) -> str:
    """Return a sentence that says what a store with these root attributes assumes of the on-times."""
    sources, windows = attributes.get("on_times") or {}, len(attributes["windows"])
    if not sources:
        return "Events are taken to arrive uniformly within each run."
    parts = [
        f"from {name} for {', '.join(runs) if len(runs) <= len(known_runs()) else f'{len(runs)} windows'}"
        for source, name in ((SHIPPED, "GWOSC"), (OWN, "the network file"))
        if (runs := [run for run, own in sources.items() if own == source])
    ]
    rest = " Other runs' events are taken to arrive uniformly." * (len(sources) < windows)
    return f"The detectors' on-times come {' and '.join(parts)}.{rest}"


def _of_window(window: Window, network: Network, source: str) -> OnTimes:
    """Return the on-times within one window. They are unknown where it reaches beyond the lists."""
    segments: list[Array]
    if source == OWN:
        segments, span = [np.array(each.segments) for each in network.detectors], network.listed_span
    else:
        segments = [_shipped()[window.run].get(each.name, np.empty(0)) for each in network.detectors]
        span = next(run.span for run in known_runs() if run.run == window.run)
    assert span is not None
    return OnTimes.of_segments(segments, np.clip(span, *window.span).tolist())


@functools.cache
def _shipped() -> dict[str, dict[str, Array]]:
    """Return the shipped segments [segment, start or end] in GPS seconds, by run and by detector."""
    lists: dict[str, dict[str, Array]] = {}
    for key, steps in read_arrays(catalogs_folder() / "segments.npz").items():
        run, detector = key.split("_")
        lists.setdefault(run, {})[detector] = np.cumsum(steps, dtype=float).reshape(-1, 2)
    return lists


def write_shipped_segments(folder: Path) -> None:
    """Replace the shipped lists with the files RUN_DETECTOR_times.dat in this folder."""
    arrays = {}
    for run in known_runs():
        for file in sorted(folder.glob(f"{run.run.lower()}_*_times.dat")):
            steps = np.diff(np.rint(read_segments(file)).ravel(), prepend=0)
            arrays[f"{run.run}_{file.name.split('_')[1]}"] = steps.astype("<u4")
    if not arrays:
        raise SystemExit(f"{folder}: holds no file such as o3a_H1_times.dat.")
    np.savez_compressed(catalogs_folder() / "segments.npz", allow_pickle=False, **arrays)


if __name__ == "__main__":
    write_shipped_segments(Path(sys.argv[1]))

"""Time how soon a watch answers a notice, and how long a catalog of triggers takes.

python -m benchmarks.speed.alerts STORE SCRATCH [--triggers N] [--yardstick K]

STORE is a scan of simulated O4 events, such as 400. The notices and the triggers have real O3 maps.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from astropy.io import fits

from harness.alerts import notice, write_notice
from harness.checks import DATA, check, failures
from lensscan.model.detectors.times import window_spans
from lensscan.store.reading import ScanStore, stored_windows

NOTICES = 5
OPTIONS = ("--workers", "1", "--dashboard", "off")


def real_maps() -> list[Path]:
    """Return the paths of the BAYESTAR maps of O3."""
    return [DATA / "alerts" / "o3" / file for file in pd.read_csv(DATA / "alerts/o3/index.csv")["skymap"]]


def time_notices(store: Path, scratch: Path, yardstick: float) -> None:
    """Watch a folder beside a copy of the store, and time each notice until its line of JSON."""
    folder, store = scratch / "notices", shutil.copytree(store, scratch / "watched.zarr")
    folder.mkdir()
    gps, seconds = np.sort(ScanStore(store).read("gps")), []
    process = psutil.Popen(
        [sys.executable, "-m", "lensscan", "scan", store, folder, "--watch", *OPTIONS],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def read_until(start: str) -> str:
        return next(line for line in process.stdout if line.startswith(start))

    def clocks() -> np.ndarray:
        family = [process, *process.children(recursive=True)]
        return np.array([time.perf_counter(), sum(sum(each.cpu_times()[:2]) for each in family)])

    try:
        # The last notice is an update, for which the store's pairs are copied.
        for number, path in enumerate(real_maps()[:NOTICES]):
            index, kind = min(number, NOTICES - 2), "UPDATE" if number == NOTICES - 1 else "PRELIMINARY"
            name = f"S240101{'abcdefgh'[index]}"
            content = notice(name, gps[index : index + 2].mean(), kind, skymap=path.read_bytes())
            read_until("Watching")
            start = clocks()
            write_notice(folder, content)
            assert json.loads(read_until("{"))["event"] == name
            seconds.append(clocks() - start)
            wall, cpu = seconds[-1]
            print(f"  {kind}: {wall:.2f} s, {cpu:.2f} CPU s, at load {os.getloadavg()[0]:.1f}", flush=True)
    finally:
        process.send_signal(signal.SIGINT)
        process.communicate()
    slowest = np.max(seconds, axis=0)[1] / yardstick
    check(f"a notice is answered among {gps.size} events in at most {slowest:.1f} K of CPU", slowest <= 3)


def time_triggers(store: Path, scratch: Path, count: int, yardstick: float) -> None:
    """Add triggers to a copy of the store, with the whole command and all its pairs counted."""
    rng, store = np.random.default_rng(0), shutil.copytree(store, scratch / "triggers.zarr")
    gps, maps = ScanStore(store).read("gps"), real_maps()
    # Each map serves for many triggers, so their skies overlap far more often than real ones would.
    chosen = rng.choice(len(maps), count)
    distances = np.array([fits.getheader(path, 1)["DISTMEAN"] for path in maps])[chosen]
    spans = window_spans(stored_windows(ScanStore(store)))
    rows = {
        "gps": rng.uniform(*spans[rng.choice(len(spans), count)].T),
        "skymap": np.array(maps)[chosen],
        "chirp_mass": 10 * (distances / 1000) ** 1.2 * rng.uniform(1, 3, count),
        "p_astro": rng.uniform(0, 0.3, count),
    }
    pd.DataFrame(rows).to_csv(scratch / "triggers.csv", index=False)
    command = [sys.executable, "-m", "lensscan", "scan", store, scratch / "triggers.csv", *OPTIONS]
    process, used = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), {}
    while process.poll() is None:  # the workers are not the command's own children, so they are polled
        try:
            used |= {
                each.pid: sum(each.cpu_times()[:2]) for each in (process, *process.children(recursive=True))
            }
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.5)
    added, each = ScanStore(store).n_events - gps.size, sum(used.values()) / count
    check(f"{added} of {count} triggers are taken in", process.returncode == 0 and added > 0.99 * count)
    check(f"each takes {1000 * each:.0f} CPU ms, which is K / {yardstick / each:.1f}", each <= yardstick / 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", type=Path)
    parser.add_argument("scratch", type=Path, help="a new folder")
    parser.add_argument("--triggers", type=int, default=2000)
    parser.add_argument("--yardstick", type=float, required=True, help="K in s, from benchmarks.speed.kde")
    options = parser.parse_args()
    options.scratch.mkdir()
    time_notices(options.store, options.scratch.resolve(), options.yardstick)
    if options.triggers:
        time_triggers(options.store, options.scratch.resolve(), options.triggers, options.yardstick)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))

"""Measure a command, or each stage of a scan in this process, over the client and its workers. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from lensscan.pipeline.listing import Listing
from lensscan.pipeline.scanner import open_scanner
from lensscan.progress import Display
from lensscan.store.lock import write_lock

PAIRS, FITS = "Comparing pairs", "Fitting events"


class Cost(NamedTuple):
    wall: float  # s
    cpu: float  # s, of all processes
    client_cpu: float  # s, of this one, which also holds the scheduler


class CommandCost(NamedTuple):
    wall: float  # s
    cpu: float  # s, without that of Dask's workers
    megabytes: float  # the most that its main process held
    output: str

    def __str__(self):
        return f"{self.wall:.1f} s wall, {self.cpu:.1f} s of CPU, {self.megabytes:.0f} MB"


def command_cost(*arguments, **popen):
    """Memory is polled, since the peak that Linux reports for a child includes its parent's."""
    start, before, peak = time.perf_counter(), sum(os.times()[2:4]), 0.0
    with tempfile.TemporaryFile("w+") as output:
        line = [sys.executable, "-m", "lensscan", *map(str, arguments)]
        process = subprocess.Popen(line, stdout=output, **popen)
        while process.poll() is None:
            with suppress(IndexError):  # it has just ended
                peak = _peak_megabytes(process)
            time.sleep(0.02)
        if process.returncode:
            sys.exit(f"lensscan {arguments[0]} failed")
        output.seek(0)
        return CommandCost(time.perf_counter() - start, sum(os.times()[2:4]) - before, peak, output.read())


class Meter(Display):
    def __init__(self):
        super().__init__(visible=False)
        self.stages = {}

    @contextmanager
    def bar(self, title, total):
        before = _clocks()
        with super().bar(title, total) as advance:
            yield advance
        self.stages[title] = Cost(*(end - start for start, end in zip(before, _clocks(), strict=True)))


def metered_scan(client, catalog, location, settings):
    """The scan's tally, and the cost of each stage."""
    meter = Meter()
    with write_lock(str(location)) as lock, open_scanner(client, lock, settings.model.name, meter) as scanner:
        scanner.scan(Listing(catalog), settings)
        return scanner.tally, meter.stages


def peak_megabytes():
    """The most resident memory so far of this process, and of the largest of its children."""
    peaks = [*map(_peak_megabytes, _family())]
    return peaks[0], max(peaks[1:])


def describe_pairs(tally, cost):
    pairs = tally.pairs.new
    client, worker = peak_megabytes()
    return (
        f"{pairs:,} pairs in {cost.wall:.1f} s; {cost.cpu / pairs * 1e6:.3f} us of CPU a pair; "
        f"scheduling, reading and writing {1 - tally.arithmetic_seconds / cost.cpu:.1%} of "
        f"{cost.cpu:.0f} s of CPU (client and scheduler {cost.client_cpu / cost.cpu:.1%}); "
        f"peak memory: client {client:.0f} MB, worker {worker:.0f} MB"
    )


def store_sizes(location):
    """Bytes, by array or group."""
    sizes = Counter()
    for path in Path(location).rglob("*"):
        sizes[path.relative_to(location).parts[0]] += path.stat().st_size * path.is_file()
    return sizes


def describe_store(location, pairs):
    sizes = store_sizes(location)
    largest = ", ".join(f"{name} {size / 1e6:.1f}" for name, size in sizes.most_common(5))
    return f"store: {sizes.total() / 1e6:.1f} MB ({largest}), {sizes.total() / pairs:.2f} bytes a pair"


def _peak_megabytes(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _family():
    return [psutil.Process(), *psutil.Process().children(recursive=True)]


def _clocks():
    seconds = [sum(process.cpu_times()[:2]) for process in _family()]
    return time.perf_counter(), sum(seconds), seconds[0]

"""Kill scans, upgrades and updates at random moments. Each must end in a store equal to an undisturbed one.

    python -m benchmarks.scaling.kills SCRATCH [KILLS]

Each run is a fork of this process, with its scheduler and worker inside, so it costs no imports and dies
all at once. The moment is drawn evenly over an undisturbed run's CPU time. The run that resumes is killed
too, up to three times in a row. Linux only.
"""

import gc
import itertools
import logging
import multiprocessing
import random
import shutil
import signal
import sys
import time
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd

import lensscan
from harness.faults import EVENTS, assert_same_store, change_times, first_rows
from harness.samples import gaussian_samples, threaded_client, write_catalog
from lensscan.cluster.own_process import OwnProcess
from lensscan.cluster.scheduling import broadcast_tables
from lensscan.model_files.loading import load_model
from lensscan.pipeline import kernels
from lensscan.pipeline.listing import scan_population
from lensscan.pipeline.settings import ScanSettings
from lensscan.store.reading import find_root, listed_nodes
from lensscan.store.variables import BRIEF_COLUMNS

FORMAT_1 = Path(__file__).parents[2] / "tests" / "release" / "format-1.zip"
IN_A_ROW = 3


def forked(function, *arguments):
    """What the function returns, or None if its process is killed."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=lambda: writer.send(function(*arguments)))
    child.start()
    writer.close()
    result = None
    with suppress(EOFError):
        result = reader.recv()
    child.join()
    assert child.exitcode in (0, -signal.SIGPROF), "the run failed"
    return result


def scan(store, options, lifetime=0.0):
    """Returns its CPU time. SIGPROF has no handler here, so it ends the process as SIGKILL does."""
    with threaded_client(workers=1) as client:
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, lifetime)
        lensscan.scan(output=store, client=client, progress=False, **options)
        signal.setitimer(signal.ITIMER_PROF, 0)
        return time.process_time() - start


def tables(store):
    return lensscan.events(store), lensscan.rank(store, top=None)


def state_left(store, old, new):
    """It must hold all the old pairs, or some of the new ones. `old` and `new` are those stores' tables."""
    if not listed_nodes(find_root(str(store))):
        assert old is None
        return "no events"
    events, pairs = tables(store)
    if not events.equals(new[0]):
        assert events.equals(old[0]) and pairs.equals(old[1])
        return "the old store"
    assert len(pairs[BRIEF_COLUMNS].merge(new[1][BRIEF_COLUMNS])) == len(pairs)
    return "new events, pairs pending" if len(pairs) < len(new[1]) else "the new store"


def compare(store, whole):
    assert_same_store(store, whole)
    files = [{path.relative_to(each) for path in change_times(each)} for each in (store, whole)]
    if (whole / "dropped").exists():  # it may have been written twice, and then has other chunk names
        pd.testing.assert_frame_equal(lensscan.events(store / "dropped"), lensscan.events(whole / "dropped"))
        files = [{path for path in each if path.parts[0] != "dropped"} for each in files]
    assert files[0] == files[1], files[0] ^ files[1]


def prepare(scratch):
    """The options of each kind of run. Its store starts as a copy of the one with its name, if any."""
    catalog = write_catalog(scratch / "catalog", dict(list(EVENTS.items())[:5]))
    forked(scan, scratch / "update", {"catalog": first_rows(catalog, 4), "tile_size": 2})
    gaussian_samples(99, size=400).to_csv(catalog / "c.csv", index=False)
    pd.read_csv(catalog / "catalog.csv").query("name != 'far'").to_csv(catalog / "catalog.csv", index=False)
    zipfile.ZipFile(FORMAT_1).extractall(scratch / "release")
    (scratch / "release" / "store.zarr").rename(scratch / "upgrade")
    return {
        "scan": {"catalog": catalog, "tile_size": 2},
        "upgrade": {"catalog": scratch / "release" / "six.csv"},
        "update": {"catalog": catalog, "update": True},
    }


def load_once():
    """What every run would otherwise import and load for itself. No thread may be left running."""
    import dask.array  # noqa: F401

    import lensscan.api.scan
    import lensscan.results.notebook  # noqa: F401

    tabulated = scan_population(ScanSettings(model=load_model("default")), {}).pair_tables()
    with broadcast_tables(OwnProcess(None), tabulated) as tables:
        kernels.use_fit_kernels(tables)
        kernels.use_pair_kernel(tables)
    gc.freeze()


def main(scratch, kills=100):
    scratch, rng = Path(scratch).resolve(), random.Random(0)
    scratch.mkdir()
    logging.disable(logging.CRITICAL)
    load_once()
    kinds, seconds, outcomes = prepare(scratch), {}, Counter()

    def restored(kind, store):
        shutil.rmtree(store, ignore_errors=True)
        return shutil.copytree(scratch / kind, store) if (scratch / kind).exists() else store

    known = {}
    for kind, options in kinds.items():
        start, whole = scratch / kind, scratch / f"{kind}.whole"
        seconds[kind] = forked(scan, restored(kind, whole), options)
        known[kind] = forked(tables, start) if start.exists() else None, forked(tables, whole)
    print("CPU seconds of an undisturbed run:", seconds, flush=True)
    for stores, kind in enumerate(itertools.cycle(kinds), 1):
        store = restored(kind, scratch / "killed")
        for _ in range(min(IN_A_ROW, kills - outcomes.total())):
            if forked(scan, store, kinds[kind], rng.uniform(0, seconds[kind])) is not None:
                break
            outcomes[kind, forked(state_left, store, *known[kind])] += 1
        else:
            forked(scan, store, kinds[kind])
        forked(compare, store, scratch / f"{kind}.whole")
        print(f"{outcomes.total()} kills, {stores} stores identical", flush=True)
        if outcomes.total() == kills:
            break
    print("The kills had left:")
    for (kind, state), count in sorted(outcomes.items()):
        print(f"  {kind}: {state}: {count}")


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))

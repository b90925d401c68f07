"""Edit a small catalog at random, scan it after each edit, and compare the store with what the rule demands.

The rule is restated here in terms of mergers, without the scan's keys. The expected values come from
fresh scans, of which each distinct one is made once.
"""

import io
import itertools
import pickle
import random
import shutil
from collections import Counter
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from distributed import Client

import lensscan
from harness.samples import DAY, O4_TIME, gaussian_samples
from lensscan.cluster import submission
from lensscan.files import digest
from lensscan.statistics.pair_tables import PairTables
from lensscan.store import storage
from lensscan.store.background import catalog_key, has_outdated_background
from lensscan.store.reading import ScanStore
from lensscan.store.storage import Files
from lensscan.store.tiles import read_maxima, upper_tiles
from lensscan.store.variables import STORED_PAIR_NAMES
from lensscan.store.writing import write_group

TIMES = [O4_TIME + DAY * day for day in (30, 9, 70, -1300)]  # the last is in another observing run
WINDOW = {"window_start": min(TIMES) - DAY, "window_end": max(TIMES) + DAY, "network": "O4"}
EDITABLE = (0, 1)  # the mergers that have a second set of samples
EDITS = (
    *("add", "add", "remove", "edit", "rename", "move", "cut_short", "mend", "stray", "p_astro", "windows"),
    *("mistype", "damage", "merge", "overwrite", "recover", "measure_background"),
)
KILLED, WITHOUT_UPDATE = 0.15, 0.15  # the fractions of the scans that are first tried in these ways


class Event(NamedTuple):
    version: int
    name: str
    file: str
    p_astro: float | None = None


class KilledError(OSError):
    pass


@contextmanager
def killed_after(changes):
    """Let so many files be written or removed, and none after those, as if the process had died."""
    left = itertools.count(changes, -1)

    def guarded(function):
        def guard(files, path, *arguments):
            if not str(path).startswith(storage.LOCKS) and next(left) <= 0:
                raise KilledError
            return function(files, path, *arguments)

        return guard

    changing = ("write", "remove", "remove_all", "remove_matching")
    with mock.patch.multiple(Files, **{name: guarded(getattr(Files, name)) for name in changing}):
        yield


def values_by_time(store):
    """The pairs' stored values, the summaries and the catalog's terms, whatever the events' order."""
    order = np.argsort(store.read("gps"))
    first, second = np.sort(order[np.array(np.triu_indices(order.size, 1))], axis=0)
    values = {name: store.read(name)[first, second] for name in STORED_PAIR_NAMES}
    return values | {"summary": store.read("summary")[order], "scalars": list(store.scalars.values())}


class Session:
    """A user's folder, and the store at `location` that is kept up to date with it."""

    def __init__(self, client, scratch, location, seed, fresh=None):
        self.client, self.scratch, self.location = client, scratch, str(location)
        self.rng, self.numbers, self.done = random.Random(seed), itertools.count(), Counter()
        self.fresh = {} if fresh is None else fresh
        self.edits, self.samples = [], {}
        for merger, version in itertools.product(range(len(TIMES)), range(2)):
            self.samples[merger, version] = stream = io.BytesIO()
            gaussian_samples(2 * merger + version, size=200).to_csv(stream, index=False)
        (scratch / "files").mkdir(parents=True)
        self.events = {merger: Event(0, f"e{merger}", f"f{merger}.csv") for merger in range(len(TIMES))}
        self.listed, self.cut, self.has_stray, self.has_windows = [0, 1, 2], set(), False, False
        self.held, self.kept, self.dropped, self.background = {}, set(), {}, None
        self.update()
        self.check()

    def step(self):
        """Make one edit that is possible now, bring the store up to date, and check it."""
        self.edits.append(self.rng.choice(EDITS))
        while getattr(self, self.edits[-1])() is False:
            self.edits[-1] = self.rng.choice(EDITS)
        self.done[self.edits[-1]] += 1
        self.check()

    # Each edit returns False if it is not possible now.

    def add(self):
        if not (absent := sorted(self.events.keys() - self.listed)):
            return False
        self.listed.insert(self.rng.randint(0, len(self.listed)), self.rng.choice(absent))
        return self.update()

    def remove(self):
        if len(self.readable) < 2:
            return False
        self.listed.remove(merger := self.rng.choice(self.listed))
        self.cut.discard(merger)
        return self.update()

    def edit(self):
        if not (mergers := [merger for merger in self.readable if merger in EDITABLE]):
            return False
        merger = self.rng.choice(mergers)
        return self._change(merger, version=1 - self.events[merger].version)

    def rename(self):
        return self._change(self.rng.choice(self.readable), name=f"name{next(self.numbers)}")

    def move(self):
        return self._change(self.rng.choice(self.readable), file=f"file{next(self.numbers)}.csv")

    def p_astro(self):
        values = [0.25, 0.5, 0.75] + [None] * (not self.cut and not self.has_stray)
        return self._change(self.rng.choice(self.readable), p_astro=self.rng.choice(values))

    def cut_short(self):
        if len(self.readable) < 2:
            return False
        self.cut.add(self.rng.choice(self.readable))
        return self.update()

    def mend(self):
        if not (self.cut or self.has_stray):
            return False
        self.cut, self.has_stray = set(), False
        return self.update()

    def stray(self):
        """An event's row goes, and a bad file of another name comes, which may be the same event's."""
        if self.has_stray or len(self.readable) < 2:
            return False
        self.listed.remove(self.rng.choice(self.readable))
        self.has_stray = f"stray{next(self.numbers)}.csv"
        return self.update(is_all_in_doubt=True)

    def windows(self):
        self.has_windows = not self.has_windows
        return self.update()

    def mistype(self):
        sources = self._write_listing()
        with sources[1].open("a") as table:
            table.write("late,soon,0.5\n")
        self._refused(sources, update=True)

    def damage(self):
        store = ScanStore(self.location)
        array = store.array(self.rng.choice(STORED_PAIR_NAMES))
        tile = self.rng.choice(list(upper_tiles(store.n_events, store.tile_size)))
        chunk = array.chunk_path(tile.position)
        files = Files(self.location)
        files.remove(chunk) if self.rng.random() < 0.5 else files.write(chunk, files.read(chunk)[:-1])
        return self.update()

    def merge(self):
        """A colleague's store gives a merger that this one lacks, and the user then lists its file too."""
        if self.cut or self.has_stray or not (absent := sorted(self.events.keys() - self.held)):
            return False
        merger = self.rng.choice(absent)
        self.events[merger] = event = Event(self.events[merger].version, f"e{merger}", f"f{merger}.csv")
        self._scan([self.location, self._fresh({merger: event})[0]])
        self.held[merger] = event
        self.listed.append(merger)
        return None

    def overwrite(self):
        self._scan(self._write_listing(), overwrite=True, tile_size=self.rng.choice([2, 3]))
        self.held = {merger: self.events[merger] for merger in self.readable}
        self.kept, self.dropped, self.background = set(), {}, None

    def recover(self):
        if self.cut or self.has_stray or not self.dropped or self.dropped.keys() & self.held.keys():
            return False
        self._scan([self.location, f"{self.location}/dropped"])
        self.held |= self.dropped
        self.events |= self.dropped
        self.listed += self.dropped
        return None

    def measure_background(self):
        key = {"catalog_key": catalog_key(ScanStore(self.location))}
        write_group(self.location, "background", {"share": np.zeros(1)}, key)
        self.background = self._identity(self.held)

    @property
    def readable(self):
        return [merger for merger in self.listed if merger not in self.cut]

    def update(self, is_all_in_doubt=False):
        """Scan with --update, perhaps after a scan without it or a killed one, and apply the rule."""
        sources, before = self._write_listing(), self.held
        unlisted = before.keys() - self.readable
        has_stranger = self.has_stray or self.cut - before.keys()
        kept = unlisted if is_all_in_doubt else unlisted & (self.cut | (self.kept if has_stranger else set()))
        after = {merger: before[merger] for merger in kept} | {at: self.events[at] for at in self.readable}
        if before and self.rng.random() < WITHOUT_UPDATE and not before.items() <= after.items():
            self._refused(sources)
            self.done["refused"] += 1
        if before and self.rng.random() < KILLED:
            try:
                with killed_after(int(2 ** self.rng.uniform(0, 8))):
                    self._scan(sources, update=True)
            except KilledError:
                self.done["killed"] += 1
            self._wait_for_tasks()
            assert self._stored(self.location) in (before, after)
        self._scan(sources, update=True, **({} if before else {"tile_size": 2}))
        self.held, self.kept = after, kept
        gone = {at: old for at, old in before.items() if at not in after or after[at].version != old.version}
        if gone:
            self.dropped = gone
            assert self._stored(f"{self.location}/dropped") == gone

    def check(self):
        store = ScanStore(self.location)
        assert self._stored(self.location) == self.held
        assert all(read_maxima(store, tile) for tile in upper_tiles(store.n_events, store.tile_size))
        expected = self._fresh(self.held)[1]
        for name, values in values_by_time(store).items():
            np.testing.assert_array_equal(values, expected[name], err_msg=name)
        assert ("background" in store.nodes) == (self.background is not None)
        assert has_outdated_background(store) == (self.background not in (None, self._identity(self.held)))

    def _change(self, merger, **changes):
        self.events[merger] = self.events[merger]._replace(**changes)
        return self.update()

    def _identity(self, events):
        return frozenset((merger, event.version) for merger, event in events.items()), self.has_windows

    def _scan(self, sources, **options):
        options = {"output": self.location, "skip_bad": True} | options
        lensscan.scan(sources, client=self.client, dashboard=None, progress=_Silent(), **options)

    def _refused(self, sources, **options):
        root = Files(self.location).read(storage.METADATA)
        with suppress(lensscan.InputError):
            self._scan(sources, **options)
            raise AssertionError("The scan was not refused.")
        assert Files(self.location).read(storage.METADATA) == root

    def _wait_for_tasks(self):
        """A killed scan's tasks die with it. Here they end before the worker's one thread takes this."""
        self.client.submit(int, pure=False, priority=-1).result()

    def _stored(self, location):
        store = ScanStore(location)
        columns = (store.read(name).tolist() for name in ("gps", "checksum", "name", "file", "p_astro"))
        stored = {}
        for gps, checksum, name, file, p_astro in zip(*columns, strict=True):
            merger = TIMES.index(gps)
            version = [digest(self.samples[merger, each].getvalue()) for each in range(2)].index(checksum)
            stored[merger] = Event(
                version, name, file.rpartition("/")[2], None if np.isnan(p_astro) else p_astro
            )
        assert len(stored) == store.n_events
        return stored

    def _fresh(self, events):
        """The address and the values of a scan of these mergers' samples into a new store."""
        if (key := self._identity(events)) not in self.fresh:
            folder = self.scratch / f"fresh{len(self.fresh)}"
            folder.mkdir()
            plain = {at: Event(events[at].version, f"e{at}", f"f{at}.csv") for at in sorted(events)}
            self._scan([self._write_manifest(folder, plain)], output=folder / "store")
            self.fresh[key] = folder / "store", values_by_time(ScanStore(folder / "store"))
        return self.fresh[key]

    def _write_listing(self):
        folder = self.scratch / "files"
        shutil.rmtree(folder)
        folder.mkdir()
        events = {merger: self.events[merger] for merger in self.listed}
        manifest = self._write_manifest(folder, events, self.cut, self.has_stray)
        rows = [f"other{at},{TIMES[at]},{event.p_astro or ''}\n" for at, event in self.events.items()]
        (folder / "table.csv").write_text("".join(["name,gps,p_astro\n", *rows]))
        return [manifest, folder / "table.csv"]

    def _write_manifest(self, folder, events, cut=(), stray=False):
        rows = [{"file": event.file, "name": event.name, "gps": TIMES[at]} for at, event in events.items()]
        for merger, event in events.items():
            content = self.samples[merger, event.version].getvalue()
            (folder / event.file).write_bytes(
                content[: content.index(b",", 9000)][:-3] if merger in cut else content
            )
        if stray:
            (folder / stray).write_text("mass_1\n")
            rows.append({"file": stray, "gps": TIMES[0] + DAY})
        pd.DataFrame(rows).assign(**WINDOW if self.has_windows else {}).to_csv(
            folder / "catalog.csv", index=False
        )
        return folder / "catalog.csv"


class InlineClient(Client):
    """A stand-in for a Dask client, which runs each task at once, in the caller's thread.

    Dask's messages would take half of a step's time. Tasks and results are still pickled, as on a cluster.
    """

    status, cluster = "running", None

    def __init__(self):
        self.plugins = {}

    def __enter__(self):
        self._patch = mock.patch.object(submission, "get_worker", lambda: self)
        self._patch.start()
        return self

    def __exit__(self, *_):
        self._patch.stop()

    def __del__(self):
        pass

    def submit(self, task, *arguments, **_):
        future = Future()
        try:
            future.set_result(_sent(task(*_sent(arguments))))
        except Exception as error:
            future.set_exception(error)
        return future

    def register_plugin(self, plugin, name):
        self.plugins[name] = plugin if isinstance(plugin.tables, PairTables) else _sent(plugin)

    def unregister_worker_plugin(self, name):
        del self.plugins[name]

    def scatter(self, items, **_):
        return items

    def run_on_scheduler(self, function, *arguments):
        return function(*arguments)

    def run(self, function, *arguments, **_):
        return {"worker": function(*arguments)}

    def nthreads(self):
        return {"worker": 1}

    def cancel(self, futures):
        pass


def _sent(value):
    return pickle.loads(pickle.dumps(value))


class _Silent:
    """A presenter that shows nothing, and spares each scan its dataset."""

    command = "harness.edits"

    def __bool__(self):
        return False

    def show(self, outcome, demo_folder):
        pass

    def result(self, location):
        pass

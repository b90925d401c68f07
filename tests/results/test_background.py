"""`background`, on one small scan."""

import errno
import io
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lensscan
from harness.mock_catalog import plain_times
from harness.samples import DAY, made_up_store, random_pairs, set_values, threaded_client, write_catalog
from lensscan.cli import main
from lensscan.reporting.wording import chance_sentence, is_upper_bound
from lensscan.results import background as resampling
from lensscan.results.scan import Scan
from lensscan.store.background import STATISTICS, read_background
from lensscan.store.lock import write_lock
from lensscan.store.reading import ScanStore
from lensscan.store.storage import Files
from lensscan.store.tiles import count_pairs

# Not in order of time. Only the quad's events are at one place in the sky.
EVENTS = {
    "quad_3": {"day": 12.0, "distance": 2400.0},
    "aside": {"day": 50.0, "ra": 2.5},
    "quad_1": {"day": 10.0},
    "stars": {"day": 70.0, "masses": (1.5, 1.3), "distance": 100.0},
    "quad_4": {"day": 30.0, "distance": 2800.0},
    "light": {"day": 90.0, "masses": (14.0, 10.0), "distance": 700.0},
    "quad_2": {"day": 10.01, "distance": 1900.0},
}
# That two Gaussians of width 0.05 at a declination of 0.2, turned by a uniform angle, overlap by 10^1.5.
SKY_CHANCE = 2 * 0.05 * np.sqrt(np.log(1 / (0.05**2 * np.cos(0.2)) / 10**1.5)) / np.pi


@pytest.fixture(scope="module")
def client():
    with threaded_client() as client:
        yield client


@pytest.fixture(scope="module")
def scanned(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("claims")
    catalog = write_catalog(folder / "catalog", EVENTS)
    lensscan.scan(
        catalog, output=folder / "store", tile_size=3, catalog_size=len(EVENTS), client=client, progress=False
    )
    return folder / "store"


@pytest.fixture(scope="module")
def with_background(scanned, client):
    store = shutil.copytree(scanned, scanned.with_name("with_background"))
    lensscan.background(store, pairs=30_000, client=client, progress=False)
    return store


def test_sky_overlaps_of_the_background_follow_from_the_earths_turning(with_background):
    made = read_background(ScanStore(with_background))
    assert made.pairs == pytest.approx(30_000, rel=0.02)
    assert made.tails["log10_sky_overlap"].false_positive(1.5).value == pytest.approx(SKY_CHANCE, rel=0.08)


def resampled(pool, scoring, pairs):
    rng = np.random.default_rng(0)
    batches = resampling.plan_batches(pool, pairs, rng)
    return resampling.tails_of(sum(resampling.sum_batch(batch, pool, scoring, rng) for batch in batches))


def test_the_deep_background_agrees_with_whole_catalogs_at_random_times(with_background):
    """Plain resampling, in which the quad's six pairs make every loud one and are not independent."""
    store, rng = ScanStore(with_background), np.random.default_rng(0)
    made, scoring, catalogs = read_background(store), resampling.stored_scoring(Scan(store)), 1500
    pool = resampling.catalog_pool(Scan(store))
    assert pool.on_times.is_known_in(pool.spans[0])
    events, times = pool.events(np.arange(7)), np.array([plain_times(pool, rng) for _ in range(catalogs)])
    records = events.moved(np.tile(np.arange(7), catalogs), times.ravel()).reshape(catalogs, 7, -1)
    scores = [scoring.scores(*each, *each, upper_triangle=True) for each in zip(records, times, strict=True)]
    for name, values in zip(STATISTICS, np.nan_to_num(scores, nan=-np.inf).swapaxes(0, 1), strict=True):
        loudest = values.max(axis=(1, 2))
        for chance in (0.2, 0.04):
            level = np.floor(100 * np.quantile(loudest, 1 - chance)) / 100 + 1e-6
            found, count = made.columns(name, [level]), np.sum(values >= level) / catalogs
            noise = 3 / np.sqrt(chance * catalogs)
            assert found["expected_false_pairs"][0] == pytest.approx(count, rel=noise)
            assert found["false_alarm_probability"][0] == pytest.approx(np.mean(loudest >= level), rel=noise)


@pytest.mark.parametrize(
    ("events", "pairs"), [(2, 10**6), (30, 1000), (700, 10**6), (3000, 1000), (3000, 10**6)]
)
def test_the_batches_stand_for_every_pair_and_cost_what_was_asked(events, pairs):
    spans = np.where(np.arange(events)[:, None] % 3, [2e9, 3e9], [0.0, 1e9])
    pool = resampling.Pool(None, spans[:, 0], spans, loudest=((0, 1),))
    batches = list(resampling.plan_batches(pool, pairs, np.random.default_rng(0)))
    assert sum(batch.draws for batch in batches) == pytest.approx(pairs, rel=0.2)
    covered = sum(batch.scale * batch.counted().sum() for batch in batches)
    assert covered == pytest.approx(count_pairs(events), rel=1e-9 if pairs > events**2 else 0.05)
    assert all(np.ptp(spans[batch.rows, 0]) == np.ptp(spans[batch.columns, 0]) == 0 for batch in batches)


def test_a_thinned_background_agrees_with_a_whole_one(with_background, monkeypatch):
    store = ScanStore(with_background)
    own, scoring = resampling.catalog_pool(Scan(store)), resampling.stored_scoring(Scan(store))
    indices = np.tile([3, 5], 150)  # cheap to compare
    pool = resampling.Pool(store.read("summary")[indices].__getitem__, own.gps[indices], own.spans[indices])
    monkeypatch.setattr(resampling, "BLOCK", 40)
    found = resampled(pool, scoring, 15_000)["log10_sky_overlap"].false_positive(1.5)
    assert found.value == pytest.approx(SKY_CHANCE, rel=0.2)


def test_rank_gives_probabilities_of_the_column_that_it_ranks_by(scanned, with_background, capsys):
    assert "false_alarm_probability" not in lensscan.rank(scanned)
    assert main(["rank", str(with_background), "--all", "--format", "csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    best = table.iloc[0]
    assert (best["event_1"], best["event_2"], best["upper_limit"]) == ("quad_1", "quad_2", False)
    # Its odds recur when two of the quad come within about its own delay, of 0.01 days.
    recurrence = 2 * 0.01 * DAY / ScanStore(with_background).scalars["live_time"]
    assert 0.3 * recurrence < best["false_alarm_probability"] < 6 * recurrence
    assert best["significance_sigma"] == pytest.approx(
        stats.norm.isf(best["false_alarm_probability"]), abs=1e-3
    )
    assert (best["false_alarm_method"], best["false_alarm_caveat"]) == ("catalog", "few events")
    assert "few events" in chance_sentence(
        best
    ) and f"at {best['significance_sigma']:.1f} sigma" in chance_sentence(best)
    assert table.loc[table["status"] == "outside_model", "false_alarm_probability"].isna().all()
    assert (table.loc[table["status"] == "below_floor", "false_positive_probability"] == 1).all()

    # The last of the quad's pairs is matched by some background pairs, but only among the 11 of like masses.
    last = lensscan.rank(with_background, by="log10_overlap").query("status == 'computed'").iloc[5]
    tail = read_background(ScanStore(with_background)).tails["log10_overlap"]
    assert last["false_positive_probability"] == pytest.approx(
        tail.false_positive(last["log10_overlap"]).value
    )
    assert 0 < last["false_positive_probability_error"] < last["false_positive_probability"] < 11 / 21 * 0.08


def test_a_background_is_kept_unless_its_replacement_is_asked_for(with_background, client, tmp_path):
    store = shutil.copytree(with_background, tmp_path / "store")
    options = {"client": client, "progress": False}
    before = lensscan.background(store, pairs=30_000, **options)
    reached = before.loc[~before["upper_limit"], "false_positive_probability"]
    assert np.diff(np.log10(reached)) == pytest.approx(-1, abs=0.5) and reached.min() < 1e-6
    with pytest.raises(lensscan.InputError, match="--overwrite"):
        lensscan.background(store, pairs=2000, **options)
    with write_lock(str(store)), pytest.raises(lensscan.InputError):
        lensscan.background(store, pairs=2000, overwrite=True, **options)
    tables = [
        lensscan.background(store, pairs=2000, seed=seed, overwrite=True, **options) for seed in (0, 1, 0)
    ]
    assert tables[0].equals(tables[2]) and not tables[0].equals(tables[1])
    assert read_background(ScanStore(store)).pairs < 2200


def test_a_background_of_other_events_is_not_used(with_background, tmp_path, caplog):
    store = shutil.copytree(with_background, tmp_path / "store")
    set_values(ScanStore(store, writable=True), "gps", 0, ScanStore(store).read("gps")[0] + 1)
    assert "false_alarm_probability" not in lensscan.rank(store)
    assert "The background is outdated" in caplog.text


def test_adding_events_ends_the_background(scanned, with_background, client, tmp_path):
    store = shutil.copytree(with_background, tmp_path / "store")
    more = write_catalog(tmp_path / "more", {"late": {"day": 100.0, "masses": (30.0, 20.0)}})
    lensscan.scan([scanned.with_name("catalog"), more], output=store, client=client, progress=False)
    assert "false_alarm_probability" not in lensscan.rank(store)


@pytest.mark.parametrize("damage", ["lose a chunk", "cut a chunk", "lose an attribute"])
def test_a_damaged_background_is_mended_as_the_message_advises(with_background, client, tmp_path, damage):
    store = shutil.copytree(with_background, tmp_path / "store")
    chunk, root = store / "background/share/c/0/0", store / "zarr.json"
    if damage == "lose a chunk":
        chunk.unlink()
    elif damage == "cut a chunk":
        chunk.write_bytes(chunk.read_bytes()[:50])
    else:
        root.write_text(root.read_text().replace('"requested_pairs"', '"lost"'))
    with pytest.raises(lensscan.InputError, match=r"background.* again"):
        lensscan.rank(store)
    lensscan.background(store, pairs=1000, client=client, progress=False)
    assert lensscan.rank(store)["false_alarm_probability"][0] < 0.01


def test_a_read_only_store_gives_its_background_and_refuses_another(with_background, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Files, "write", refuse)  # permissions would not stop root
    assert len(lensscan.background(with_background, pairs=30_000, progress=False)) > 3
    with pytest.raises(lensscan.InputError, match=r"read-only.*copy"):
        lensscan.background(with_background, overwrite=True, progress=False)


@pytest.mark.parametrize("phase", [True, False])
def test_phases_turn_with_the_earth_and_count_only_if_the_scans_do(client, tmp_path, phase):
    """Two images that both come five hours later leave the same data in the detectors."""
    folder = Path(__file__).parents[1] / "data/strain-truth"
    catalog = pd.read_csv(folder / "catalog.csv").query("name in ['STR006', 'STR009']")
    catalog.assign(file=[folder / file for file in catalog["file"]]).to_csv(tmp_path / "in.csv", index=False)
    lensscan.scan(tmp_path / "in.csv", output=tmp_path / "store", phase=phase, client=client, progress=False)
    pair, store = lensscan.rank(tmp_path / "store").iloc[0], ScanStore(tmp_path / "store")
    assert (pair["log10_phase_factor"] > 0.3) == phase

    events = resampling.catalog_pool(Scan(store)).events(np.arange(2))
    later = events.moved(np.arange(2), events.gps + 5 * 3600), events.gps + 5 * 3600
    scores = resampling.stored_scoring(Scan(store)).scores(*later, *later, upper_triangle=True)
    assert scores[:, 0, 1] == pytest.approx(pair[list(STATISTICS)].tolist(), abs=0.08)


def test_a_background_of_the_first_release_is_called_a_bound_and_is_replaced(client, tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "release/format-1.zip").extractall(tmp_path)
    store = tmp_path / "store.zarr"
    old = lensscan.rank(store).iloc[0]
    assert old["false_alarm_probability"] == pytest.approx(old["expected_false_pairs"])
    assert "at most 1%" in chance_sentence(old)
    capped = chance_sentence(dict(old) | {"false_alarm_probability": 1.0, "expected_false_pairs": 1.13})
    assert "1.1 such pairs" in capped and "%" not in capped
    lensscan.background(store, pairs=2000, client=client, progress=False)
    assert not is_upper_bound(lensscan.rank(store).iloc[0])


def test_a_simulated_background(scanned, client, tmp_path):
    store = shutil.copytree(scanned, tmp_path / "store")
    lensscan.background(store, simulated=True, pairs=4000, client=client, progress=False)
    made = read_background(ScanStore(store))
    assert (made.method, made.events, made.catalog_pairs) == ("simulated", 29, 21)
    assert 20 <= made.lensed_sources <= 30
    # Among unrelated pairs the Bayes factor averages one, so no more than a tenth can reach ten.
    assert 0 < made.tails["log10_bayes_factor"].false_positive(1.0).value < 0.1
    assert lensscan.rank(store, top=1)["false_alarm_probability"][0] < 1e-3


def test_bad_requests_are_refused(scanned, tmp_path):
    for options in [{"pairs": 10}, {"seed": -1}]:
        with pytest.raises(lensscan.InputError, match="whole number"):
            lensscan.background(scanned, **options)
    alone = made_up_store(tmp_path / "alone", random_pairs(1, seed=0), tile_size=2)
    with pytest.raises(lensscan.InputError, match="one event"):
        lensscan.background(alone.location)


def test_an_event_that_must_be_lensed(client, tmp_path):
    """Under Model A, 90 solar masses at a redshift of 0.2 exist only if lensed."""
    heavy = {"masses": (110.0, 80.0), "ra": 1.0}
    events = {f"image_{day}": heavy | {"day": day, "distance": 900.0 + 50 * day} for day in (1, 2, 3)}
    options = {"client": client, "progress": False}
    store = lensscan.scan(
        write_catalog(tmp_path / "in", events),
        output=tmp_path / "out",
        model="paper-model-a",
        catalog_size=3,
        **options,
    )
    lensscan.background(store, pairs=3000, **options)
    pairs = lensscan.rank(store)
    assert (pairs["log10_odds"] == np.inf).all() and pairs["lensing_probability"].isna().all()
    assert (pairs["false_alarm_probability"] > 0.1).all()

"""`multiplets`, on one small scan."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.events import read_all, tables_of
from harness.samples import made_up_store, random_pairs, threaded_client, write_catalog
from lensscan.cli import main
from lensscan.results import multiplets as partners
from lensscan.results.scan import Scan
from lensscan.statistics.groups import joint_evidence
from lensscan.statistics.summary import summarise_event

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
QUAD = ["quad_1", "quad_2", "quad_3", "quad_4"]
SIDEREAL_DAY = 86164.0905  # s


@pytest.fixture(scope="module")
def client():
    with threaded_client() as client:
        yield client


@pytest.fixture(scope="module")
def scanned(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("groups")
    catalog = write_catalog(folder / "catalog", EVENTS)
    lensscan.scan(
        catalog, output=folder / "store", tile_size=3, catalog_size=len(EVENTS), client=client, progress=False
    )
    return folder / "store"


@pytest.fixture(scope="module")
def groups(scanned):
    return lensscan.multiplets(scanned)


def test_independent_magnifications_need_no_notice(groups):
    assert groups.attrs["notices"] == []


def test_no_starting_pairs_are_refused(scanned):
    with pytest.raises(lensscan.InputError, match="whole number"):
        lensscan.multiplets(scanned, pairs=0)


def test_the_quad_leads_its_four_triples(groups):
    assert groups["images"].tolist() == [4, 3, 3, 3, 3]
    assert groups.loc[0, ["event_1", "event_2", "event_3", "event_4"]].tolist() == QUAD
    assert groups.loc[0, "span_days"] == pytest.approx(20)
    assert groups["log10_bayes_factor"].is_monotonic_decreasing
    assert groups.loc[0, "upper_limit"] and 0 < groups.loc[0, "false_alarm_probability"] < 0.1
    factors = groups["log10_bayes_factor"]
    assert groups.loc[0, "log10_over_best_split"] == pytest.approx(factors[0] - factors[1], abs=1e-4)


def test_a_triples_split_is_its_best_pair_in_the_scan(scanned, groups):
    pairs = lensscan.rank(scanned).set_index(["event_1", "event_2"])["log10_bayes_factor"]
    for triple in groups[1:].itertuples():
        names = [triple.event_1, triple.event_2, triple.event_3]
        (part,) = (part for part in triple.best_split.split(" | ") if "+" in part)
        named = pairs[tuple(names[int(image) - 1] for image in part.split("+"))]
        assert named > max(pairs[names[i], names[j]] for i, j in [(0, 1), (0, 2), (1, 2)]) - 1e-4
        assert triple.log10_over_best_split == pytest.approx(triple.log10_bayes_factor - named, abs=1e-4)


def test_partners_are_those_of_a_plain_search(tmp_path, monkeypatch):
    pairs = random_pairs(40, seed=5)
    rng = np.random.default_rng(0)
    for name in ("log10_coherence", "log10_delay_prior"):
        pairs[name] = np.round(rng.normal(0, 2, (40, 40)) * 4096).astype(np.float32) / 4096
    store = made_up_store(tmp_path / "store", pairs, tile_size=16)
    found = partners.Partners(Scan(store))
    found.read([(3, 21)])
    coherence, delay = (
        np.where(pairs["status"] == 1, pairs[name], -np.inf)
        for name in ("log10_coherence", "log10_delay_prior")
    )
    scores = [np.maximum(values, values.T)[[3, 21]].sum(axis=0) for values in (coherence, coherence + delay)]
    assert found.of((3, 21), 2) == np.unique(np.argsort(scores)[:, -2:]).tolist()

    monkeypatch.setattr(partners, "MOST_PARTNERS", 3)
    found.read([(30,)])
    assert np.argmax(np.maximum(coherence, coherence.T)[30]) in found.of((30,), 40)
    assert len(found.of((30,), 40)) <= 6


def test_a_catalog_without_triples_gives_an_empty_table(client, tmp_path, capsys):
    catalog = write_catalog(
        tmp_path / "catalog", {name: EVENTS[name] for name in ("quad_1", "quad_2", "light")}
    )
    lensscan.scan(catalog, output=tmp_path / "store", client=client, progress=False)
    capsys.readouterr()
    assert main(["multiplets", str(tmp_path / "store"), "--format", "csv"]) == 0
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == 1 and "No third event" in printed.err


def test_an_event_that_must_be_lensed(client, tmp_path):
    """Under Model A, 90 solar masses at a redshift of 0.2 exist only if lensed."""
    heavy = {"masses": (110.0, 80.0), "ra": 1.0}
    events = {f"image_{day}": heavy | {"day": day, "distance": 900.0 + 50 * day} for day in (1, 2, 3)}
    options = {"client": client, "progress": False}
    store = lensscan.scan(
        write_catalog(tmp_path / "in", events), output=tmp_path / "out", model="paper-model-a", **options
    )
    (triple,) = lensscan.multiplets(store).itertuples()
    assert triple.log10_bayes_factor == triple.log10_over_best_split == np.inf


def test_the_triple_of_dai_et_al(reference_data, client, tmp_path):
    """arXiv:2007.12709 adds the candidate of 2017-06-20 to GW170104 and GW170814."""
    days = ("170104", "170202", "170620", "170814", "170818")  # with the strongest rivals
    files = [file for day in days for file in sorted((reference_data / "2-ogc").glob(f"*_{day}_*"))]
    store = lensscan.scan(files, output=tmp_path / "store", client=client, progress=False)
    triples = lensscan.multiplets(store, pairs=1).query("images == 3")
    held = triples[(triples["event_1"] == "GW170104_101158") & (triples["event_3"] == "GW170814_103043")]
    assert held["event_2"].iloc[0] == "GW170620_011402"


@pytest.fixture(scope="module")
def phased(tmp_path_factory):
    """Types I and II from real waveforms in noise, and the first again with its signal negated: type III."""
    folder, data = tmp_path_factory.mktemp("phased"), Path(__file__).parents[1] / "data" / "strain-truth"
    manifest = pd.read_csv(data / "catalog.csv", index_col="name").loc[["STR003", "STR004"]]
    manifest["file"] = [data / file for file in manifest["file"]]
    first = manifest.iloc[0].to_dict()
    samples = pd.read_parquet(first["file"])
    samples.assign(phase=(samples["phase"] + np.pi / 2) % (2 * np.pi)).to_parquet(folder / "negated.parquet")
    manifest.loc["negated"] = first | {"file": "negated.parquet", "gps": first["gps"] + 6 * SIDEREAL_DAY}
    manifest.iloc[[1, 2, 0]].to_csv(folder / "catalog.csv")
    return folder


def test_groups_share_their_phases(phased, client, tmp_path, capsys):
    options = {"model": "paper-log-uniform", "client": client, "progress": False}
    stores = [tmp_path / "with", tmp_path / "without"]
    for store, phase in zip(stores, (True, False), strict=True):
        lensscan.scan(phased, output=store, phase=phase, **options)
    (shared,), (apart,) = (list(lensscan.multiplets(store).itertuples()) for store in stores)
    assert apart.log10_phase_factor == 0 < shared.log10_phase_factor
    gain = shared.log10_coherence - apart.log10_coherence
    assert gain == pytest.approx(shared.log10_phase_factor, abs=0.1)

    triple = lensscan.source(stores[0], "negated", "STR004", "STR003", samples=1000).attrs
    assert (triple["morse_difference_2"], triple["morse_difference_3"]) == (1, 2)
    assert triple["morse_probability"] > 0.9
    assert triple["log10_coherence"] == pytest.approx(shared.log10_coherence, abs=1e-5)
    assert lensscan.source(stores[1], "STR004", "STR003", samples=1000).attrs["morse_difference"] is None
    assert main(["source", str(stores[0]), "STR004", "STR003", "--samples", "1000"]) == 0
    assert "in quarter turns: 1 for image 2" in capsys.readouterr().out


def test_a_pairs_phase_factor_is_the_strains(phased):
    """The groups' own draws, which the scan's kernel does not use."""
    events = {event.info.name: event for event in read_all(phased)}
    pair, tables = [events["STR004"], events["STR003"]], tables_of("paper-log-uniform")
    records = np.array([summarise_event(event.posterior, tables).record for event in pair])
    gps = np.array([event.info.gps for event in pair])
    group = joint_evidence(records, gps, tables.population, phase=True)
    # From tests/data/strain-truth/truth_pairs.csv
    assert group.log10_phase_factor == pytest.approx(4.949 - 4.829, abs=0.15)
    assert group.morse_probabilities == pytest.approx([0.035, 0.965, 0, 0], abs=0.05)

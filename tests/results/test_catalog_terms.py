"""What a pair takes from its own networks, and what from the size of its catalog."""

import io
import logging

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.samples import DAY, O4_TIME, threaded_client, write_catalog
from lensscan.catalog.completeness import why_incomplete
from lensscan.catalog.releases.published import published_events
from lensscan.catalog.runs import observing_windows
from lensscan.errors import InputError
from lensscan.reporting.tables import with_bounds, write_table

O1, O3 = ((gps - O4_TIME) / DAY for gps in (1_127_000_000, 1_240_000_000))
# The runs alternate, so that a tile mixes them on both sides of its diagonal.
EVENTS = {
    "o3_a": {"day": O3},
    "o1_a": {"day": O1, "distance": 900.0},
    "o3_b": {"day": O3 + 3, "distance": 2300.0},
    "o1_b": {"day": O1 + 1, "distance": 1000.0},
    "o3_far": {"day": O3 + 9, "ra": 1.6},
}
OWN = ["log10_coherence", "log10_bayes_factor", "log10_bayes_factor_error"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_catalog(tmp_path_factory.mktemp("terms") / "catalog", EVENTS)


@pytest.fixture(scope="module")
def scan(folder):
    with threaded_client(workers=1) as client:

        def scan(names, output, **options):
            rows = pd.read_csv(folder / "catalog.csv").set_index("name").loc[list(names)].reset_index()
            rows.assign(**options.pop("columns", {})).to_csv(folder / "some.csv", index=False)
            return lensscan.scan(
                folder / "some.csv", output=folder.parent / output, client=client, progress=False, **options
            )

        scan.client = client
        yield scan


@pytest.fixture(scope="module")
def mixed(scan):
    return scan(EVENTS, "mixed", tile_size=4)


def pair(store, *names):
    return lensscan.rank(store, event=names).iloc[0]


@pytest.mark.parametrize("run", ["o1", "o3"])
def test_a_pair_has_the_values_of_its_own_network_whatever_else_is_scanned(scan, mixed, run):
    names = f"{run}_a", f"{run}_b"
    alone = scan(names, run, network=run.upper())
    assert pair(mixed, *names)[OWN].tolist() == pytest.approx(pair(alone, *names)[OWN].tolist(), abs=1e-5)
    delay_priors = (each["log10_delay_prior"].loc[names].compute().item() for each in (mixed, alone))
    assert len(set(delay_priors)) == 1
    fractions = lensscan.selection(network=run.upper())
    found = pair(mixed, *names)
    assert found["log10_bayes_factor"] - found["log10_coherence"] == pytest.approx(
        2 * fractions["log10_alpha"] - fractions["log10_beta"], abs=1e-5
    )
    errors = found["log10_coherence_error"], 2 * fractions["log10_alpha_error"], fractions["log10_beta_error"]
    assert found["log10_bayes_factor_error"] == pytest.approx(np.linalg.norm(errors), rel=1e-4)


def test_the_factors_multiply_to_the_odds_in_the_table_and_in_the_dataset(mixed):
    table = lensscan.rank(mixed, top=10)
    assert {"o1", "o3"} == {name[:2] for name in table["event_2"]}
    product = (
        table["log10_bayes_factor"] + table["log10_time_delay_factor"] + float(mixed["log10_prior_odds"])
    )
    assert product.tolist() == pytest.approx(table["log10_odds"].tolist(), abs=1e-4)
    values = mixed[[*OWN, "log10_time_delay_factor"]].compute()
    for row in table.to_dict("records"):
        first, second = sorted((row["event_1"], row["event_2"]), key=list(EVENTS).index)
        for name, stored in values.sel(event_1=first, event_2=second).items():
            assert stored.item() == pytest.approx(row[name], abs=1e-6)
    for by in ("log10_bayes_factor", "log10_time_delay_factor"):
        assert lensscan.rank(mixed, top=1, by=by)[by].item() == table[by].max()


def test_a_manifests_network_gives_the_lensed_delays_and_a_new_one_replaces_them(scan):
    names, window = ("o3_a", "o3_b"), {"window_start": 1.239e9, "window_end": 1.25e9}
    before = pair(scan(names, "stated", columns=window | {"network": "O3"}), *names)
    after = pair(scan(names, "stated", columns=window | {"network": "XG"}, update=True), *names)
    given = pair(scan(names, "given", columns=window | {"network": "O3"}, network="XG"), *names)
    columns = [*OWN, "log10_time_delay_factor", "log10_odds"]
    assert after[columns].tolist() == pytest.approx(given[columns].tolist(), abs=1e-3)
    assert abs(after["log10_time_delay_factor"] - before["log10_time_delay_factor"]) > 0.02


def test_a_screened_pair_is_bounded_in_the_list_and_computed_when_named(mixed, folder):
    names = "o3_a", "o3_far"
    table = with_bounds(lensscan.rank(mixed, top=None))
    listed, named = table.set_index(["event_1", "event_2"]).loc[names], pair(mixed, *names)
    assert (listed["status"], named["status"]) == ("below_floor", "computed")
    assert named["log10_coherence_error"] > 0
    for name in ("log10_coherence", "log10_bayes_factor", "log10_odds"):
        assert -np.inf < named[name] < listed[name] < 0
    compared = lensscan.compare(*(folder / f"{name}.csv" for name in names))
    assert compared[OWN].tolist() == pytest.approx(named[OWN].tolist(), abs=1e-4)
    write_table([table], text := io.StringIO(), "table")
    (line,) = (line for line in text.getvalue().splitlines() if line.split()[:2] == list(names))
    assert line.split()[5:7] == ["<-2.000", "-"]


def test_a_chosen_pair_has_no_significance_until_its_catalogs_size_is_known(scan, caplog):
    def best(**options):
        store = scan(["o3_a", "o3_b"], "chosen", **options)
        lensscan.background(store, pairs=2000, client=scan.client, progress=False)
        return lensscan.rank(store).iloc[0], lensscan.rate(store)

    with caplog.at_level(logging.WARNING):
        alone, _ = best()
    assert "--catalog-size" in caplog.text
    assert alone[["false_alarm_probability", "significance_sigma", "catalog_probability"]].isna().all()
    among, rate = best(catalog_size=151)
    assert among["log10_odds"] == pytest.approx(alone["log10_odds"] - np.log10(150), abs=1e-4)
    assert among["expected_false_pairs"] == pytest.approx(151 * 75 * among["false_positive_probability"])
    assert 0 < among["catalog_probability"] < 1 and rate["events"] == 151
    assert scan(["o3_a", "o3_b", "o3_far"], "chosen").attrs["catalog_size"] == 151
    with pytest.raises(InputError, match="catalog size is 2, but 3 events"):
        scan(["o3_a", "o3_b", "o3_far"], "chosen", catalog_size=2)


@pytest.mark.parametrize(
    ("count", "shift", "words"), [(30, 0, "known to have"), (60, 0, None), (30, 99, None), (9, 99, "too few")]
)
def test_real_events_are_counted_against_the_published_ones(count, shift, words):
    o3 = [event.gps for event in published_events() if 1.238e9 < event.gps < 1.27e9]
    gps = np.random.default_rng(0).choice(o3, count, replace=False) + shift
    notice = why_incomplete(np.full(count, "", object), gps, observing_windows(gps)[0])
    assert notice is None if words is None else words in notice

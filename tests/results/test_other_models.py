"""One pair alone, and a ranking's columns under other models, against scans of the same files."""

import json
import logging
import shutil

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.samples import O4_TIME, SEVEN_EVENTS, gaussian_samples, threaded_client, write_catalog
from lensscan.cli import main
from lensscan.errors import InputError
from lensscan.model.numerics import DAY
from lensscan.model_files.loading import load_model
from lensscan.reporting.paper import error_decimals

TWINS, STARS = ["twin_a", "twin_b"], ["stars", "stars_too"]
B = "log10_bayes_factor"


@pytest.fixture(scope="module")
def client():
    with threaded_client(workers=1) as client:
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_catalog(tmp_path_factory.mktemp("models") / "catalog", SEVEN_EVENTS)


@pytest.fixture(scope="module")
def scan_under(folder, client, tmp_path_factory):
    def scan(model):
        store = tmp_path_factory.mktemp("scan") / "a_&_b.zarr"
        lensscan.scan(folder, output=store, model=model, client=client, progress=False)
        return store

    return scan


@pytest.fixture(scope="module")
def store(scan_under):
    return scan_under("default")


def test_compare_gives_the_scans_row_in_either_order(folder, store):
    expected = lensscan.rank(store, event=TWINS).iloc[0]
    for names in (TWINS, TWINS[::-1]):
        pair = lensscan.compare(*(folder / f"{name}.csv" for name in names), catalog_size=7)
        assert pair.to_dict() == pytest.approx(expected[pair.index].to_dict(), abs=1e-3, nan_ok=True)
    assert {"event_1", "delay_days", B, "log10_odds", "status"} <= set(pair.index)


def test_compare_takes_tables_and_says_what_its_odds_assume(caplog):
    tables = [gaussian_samples(seed) for seed in (0, 1)]
    for day, table in enumerate(tables):
        table.attrs = {"gps": O4_TIME + day * DAY, "distance_prior": "euclidean", "mass_frame": "detector"}
    among_many = lensscan.compare(*tables, catalog_size=101)
    assert "catalog_size" not in caplog.text
    alone = lensscan.compare(*tables)
    assert "catalog_size" in caplog.text and alone.attrs["catalog_size"] == 2
    assert (alone["log10_odds"] - 2, alone[B]) == pytest.approx(tuple(among_many[["log10_odds", B]]))
    with pytest.raises(InputError, match="the same event"):
        lensscan.compare(tables[0], tables[0])


def test_compare_refuses_a_whole_catalog(folder):
    with pytest.raises(InputError, match="Argument 1 holds 7 events"):
        lensscan.compare(folder, folder / "far.csv")


def test_another_models_columns_are_those_of_its_scan(store, scan_under):
    table = lensscan.rank(store, event=TWINS, model=["paper-model-a", "default"]).iloc[0]
    expected = lensscan.rank(scan_under("paper-model-a"), event=TWINS).iloc[0]
    assert abs(expected[B] - table[B]) > 0.1
    for name in (B, "log10_odds"):
        assert table[f"{name}_paper_model_a"] == pytest.approx(expected[name], abs=0.04)
        assert table[f"{name}_default"] == table[name]


def test_two_models_of_one_name_are_refused(store):
    with pytest.raises(InputError, match="another `name`"):
        lensscan.rank(store, model=[{"prior_odds": 1e-3}, {"prior_odds": 1e-4}])


def test_neutron_stars_get_advice_that_gives_them_a_bayes_factor(store, caplog):
    table = lensscan.rank(store, event=STARS, model="bns").iloc[0]
    assert "stars, stars_too" in caplog.text and "--model bns" in caplog.text
    assert np.isnan(table[B]) and np.isfinite(table[f"{B}_bns"])


def test_the_marginal_is_the_mean_over_the_models_of_the_draws(store, tmp_path):
    """The draws differ so much that the mean of the logarithms, or one without selection, would fail."""
    content = {"alpha": [1.0, 4.5], "beta": [0.0, 2.0], "mmin": [4.0, 6.0], "mmax": [90, 50], "lamb": [1, 4]}
    (tmp_path / "result.json").write_text(json.dumps({"posterior": {"content": content}}))
    draws = [
        {
            "name": f"draw-{index}",
            "masses": {"kind": "power-law", "alpha": alpha, "beta": beta, "m_min": low, "m_max": high},
            "merger_rate": {"kind": "power-law", "gamma": gamma},
        }
        for index, (alpha, beta, low, high, gamma) in enumerate(zip(*content.values(), strict=True))
    ]
    models = [{"base": "paper-model-a"} | each for each in (*draws, {"population": tmp_path / "result.json"})]
    pair = lensscan.rank(store, event=TWINS, model=models, population_draws=2).iloc[0]
    each = np.array([pair[f"{B}_draw_0"], pair[f"{B}_draw_1"]], float)
    assert np.ptp(each) > 0.7
    assert pair[f"{B}_marginal"] == pytest.approx(np.log10(np.mean(10**each)), abs=0.06)
    assert [pair[f"{B}_lower"], pair[f"{B}_upper"]] == pytest.approx(
        np.quantile(each, [0.05, 0.95]), abs=0.06
    )


def test_draws_need_a_posterior(store):
    with pytest.raises(InputError, match='population = "FILE"'):
        lensscan.rank(store, population_draws=5)


@pytest.mark.parametrize(("error", "decimals"), [(0.07, 2), (0.13, 2), (0.3, 1), (1.4, 1), (3, 0), (0, 1)])
def test_an_error_keeps_one_digit_or_two_after_a_one(error, decimals):
    assert error_decimals(error) == decimals


def test_the_papers_table_is_typeset_with_rounded_values_and_a_caption(store, tmp_path, capsys):
    whole = lensscan.rank(store, top=2)
    table = lensscan.rank(store, top=2, columns="paper", output=tmp_path / "table.tex")
    assert main(["rank", str(store), "--top", "2", "--columns", "paper"]) == 0
    text = capsys.readouterr().out
    assert text == (tmp_path / "table.tex").read_text()
    assert r"7 events of a\_\&\_b (O4a)" in text and "model default" in table.attrs["caption"]
    assert r"$\log_{10}\mathcal{B}$" in text and text.count("{") == text.count("}")
    assert next(line for line in text.splitlines() if "Earlier" in line).count("&") == 5
    value, error = whole.loc[0, ["log10_coherence", "log10_coherence_error"]]
    assert rf"twin\_a & twin\_b & $7.00$ & ${value:.2f} \pm {error:.2f}$" in text
    assert np.all(abs(table[B] - whole[B]) < table[f"{B}_error"] / 2)
    screened = lensscan.rank(store, event=["far", "twin_a"], columns="paper")
    assert sum(cell.startswith("$<") for cell in screened.attrs["typeset"].rows[0]) == 3  # C, B and the odds


def test_a_simulated_catalogs_true_pairs_are_marked_and_counted(client, tmp_path, caplog):
    options = {"client": client, "progress": False}
    truth = lensscan.simulate(
        tmp_path / "mock", events=8, lensed_fraction=0.5, samples=500, seed=2, **options
    )
    scan = lensscan.scan(tmp_path / "mock", output=tmp_path / "store", **options)
    lensscan.background(scan, pairs=1000, **options)
    with caplog.at_level(logging.INFO, "lensscan"):
        table = lensscan.rank(scan, top=None)
    source = pd.Series(truth["source"].to_numpy(), truth["name"])
    assert table["truly_lensed"].equals(table["event_1"].map(source) == table["event_2"].map(source))
    found = (table["truly_lensed"] & (table["false_alarm_probability"] <= 0.1)).sum()
    assert (
        found
        and f"holds 2 lensed pair(s). Identified, by false-alarm probability: {found} at 0.1" in caplog.text
    )
    truth.assign(gps=truth["gps"] + 1).to_csv(tmp_path / "mock" / "truth.csv")
    assert "truly_lensed" not in lensscan.rank(scan)
    shutil.rmtree(tmp_path / "mock")
    assert "truly_lensed" not in lensscan.rank(scan)


def test_the_limit_on_the_merger_rate_would_give_the_limiting_number_of_pairs(store):
    found, scan = lensscan.rate(store), lensscan.open_scan(store)
    assert found["limit_over_model"] * found["model_pairs_per_event"] == pytest.approx(
        found["pairs_per_event_limit"]
    )
    growth = 3**2.7 / (1 + (3 / 2.9) ** 5.6) * (1 + 2.9**-5.6)  # of Madau and Dickinson's rate, to redshift 2
    model = {"merger_rate": {"local": found["merger_rate_limit"] / growth}}
    pairs = lensscan.selection(model=model, network="O4a")["lensed_pairs_per_year"]
    pairs *= float(scan["live_time"] * scan["pair_fraction"]) / DAY / 365.25
    assert pairs == pytest.approx(found["pairs_per_event_limit"] * found["events"], rel=0.03)


def test_a_store_keeps_its_populations_draws_as_it_grows(folder, client, tmp_path):
    content = {"alpha": [1.0, 3.0], "beta": [0.0, 2.0], "mmin": [4.0, 6.0], "mmax": [90, 70]}
    (tmp_path / "result.json").write_text(json.dumps({"posterior": {"content": content}}))
    model = load_model({"base": "paper-model-a", "population": tmp_path / "result.json"})
    options = {"output": tmp_path / "store", "client": client, "progress": False}
    first = pd.read_csv(folder / "catalog.csv").iloc[:5]
    first.assign(file=[folder / file for file in first["file"]]).to_csv(tmp_path / "first.csv", index=False)
    lensscan.scan(tmp_path / "first.csv", model=model, **options)
    scan = lensscan.scan(folder, **options)
    stored, given = (lensscan.rank(scan, top=1, model=each, population_draws=2) for each in (None, model))
    assert stored[f"{B}_marginal"][0] == given[f"{B}_marginal"][0] > 0

import io
import warnings

import numpy as np
import pytest
import xarray
from astropy.coordinates import angular_separation, position_angle
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import lensscan
from harness.samples import made_up_store, random_pairs
from lensscan.model.selection.fractions import beta
from lensscan.reporting.plots.candidate import odds_factors
from lensscan.reporting.plots.catalog import ODDS_EDGES, survey_pairs
from lensscan.reporting.plots.model import detected_fraction_by_redshift
from lensscan.reporting.plots.source import _offset
from lensscan.reporting.plots.style import image_labels, label_of, new_figure
from lensscan.reporting.wording import morse
from lensscan.results.scan import Scan
from lensscan.statistics.status import Status
from lensscan.store.reading import ScanStore, observing_grids
from tests.reporting.catalog import FORMULA, MATHEMATICS, SCRIPT


@pytest.mark.parametrize("most_cells", [200, 4])
def test_the_survey_agrees_with_the_whole_ranking(tmp_path, most_cells):
    store = made_up_store(tmp_path / "s", random_pairs(11, 0), tile_size=4, pending=[(0, 2)])
    survey, pairs = survey_pairs(Scan(store), most_cells=most_cells), lensscan.rank(store.location, top=None)
    cell = dict(zip(store.read("name")[np.argsort(store.read("gps"))], range(11), strict=True))
    expected = np.full(survey.matrix.shape, np.nan)
    for pair in pairs.itertuples():
        index = cell[pair.event_1] // survey.events_per_cell, cell[pair.event_2] // survey.events_per_cell
        expected[index] = np.fmax(expected[index], pair.log10_odds if pair.status == "computed" else -np.inf)
    np.testing.assert_allclose(survey.matrix, expected, atol=1e-5)
    for edge in (3505, 3805, 4105, -1):  # between the made-up values, which are whole tenths
        assert survey.at_or_above[edge] == np.sum(pairs["log10_odds"] >= ODDS_EDGES[edge])
    assert survey.statuses[Status.PENDING] == 12
    assert survey.statuses[Status.BELOW_FLOOR] == np.sum(pairs["status"] == "below_floor")


def test_the_bars_add_up_to_the_odds(store):
    best = lensscan.rank(store).iloc[0]
    assert sum(odds_factors(best, ScanStore(store).scalars).values()) == pytest.approx(
        best["log10_odds"], abs=1e-4
    )
    bars = lensscan.plot(store, "odds", best["event_2"], best["event_1"]).axes[0].patches
    ends = [bar.get_x() + bar.get_width() for bar in bars[-2:]]
    assert ends == pytest.approx([best["log10_odds"]] * 2, abs=1e-4)


def test_the_phase_gets_a_bar_of_its_own_and_is_told(store):
    plain, scalars = lensscan.rank(store).iloc[0].to_dict(), ScanStore(store).scalars
    phased = plain | {"log10_phase_factor": 0.75, "morse_difference": 1.0, "morse_probability": 0.9}
    phased["log10_coherence"] += 0.75
    assert odds_factors(phased, scalars) == pytest.approx(odds_factors(plain, scalars) | {"Phase": 0.75})
    assert "difference is 1 (probability 90%), as for type I followed by II" in morse(phased)
    assert morse(plain) == ""


def test_names_that_no_font_can_draw_give_no_warning():
    names = ["重力波イベント", "\N{EGYPTIAN HIEROGLYPH A001}", "Ångström"]
    with warnings.catch_warnings(action="error"), new_figure() as figure:
        for label in (*image_labels(names), *map(label_of, names)):
            figure.text(0, 0, label)
        figure.canvas.draw()
    assert image_labels(names)[0] in (names[0], "image 1")
    assert image_labels(names)[2] == names[2]


def test_the_drawn_densities_are_normalised(store):
    for line in lensscan.plot(store, "delays").axes[0].lines:
        assert np.trapezoid(line.get_ydata(), np.log10(line.get_xdata())) == pytest.approx(1, abs=0.02)
    for kind in ("masses", "redshifts"):
        for line in lensscan.plot(store, kind).axes[0].lines:
            assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.02)


def test_a_pairs_delay_is_drawn_against_the_lensed_delays_of_its_own_network(scan_events):
    days = {"early_1": -1300, "early_2": -1297, "late_1": 10, "late_2": 13}  # in O3 and in O4
    store = scan_events({name: {"day": day} for name, day in days.items()}, catalog_size=4)
    pairs = lensscan.rank(store).set_index(["event_1", "event_2"])
    figure = lensscan.plot(store, "delays")
    (densities, ranks), decades = figure.axes, np.log10(figure.axes[0].lines[0].get_xdata())
    curves = np.reshape([line.get_ydata() for line in densities.lines], (2, 2, -1))  # [network, hypothesis]
    assert np.trapezoid(curves.sum(axis=0), decades) == pytest.approx([1, 1], abs=0.02)
    for network, run in enumerate(("early", "late")):
        rank = pairs.index.get_loc((f"{run}_1", f"{run}_2"))
        lensed, unrelated = (np.interp(np.log10(3 * 86400), decades, curve) for curve in curves[network])
        assert np.log10(lensed / unrelated) == pytest.approx(
            pairs["log10_time_delay_factor"].iloc[rank], abs=0.01
        )
        assert to_hex(ranks.collections[0].get_facecolor()[rank]) == densities.lines[2 * network].get_color()


def test_epsilon_falls_and_averages_to_beta(store):
    population, (grid,) = Scan(ScanStore(store)).model, observing_grids(ScanStore(store)).values()
    edges = np.array([0, 0.3, 0.6, 1, 2, 10])
    fraction, _ = detected_fraction_by_redshift(population, grid, edges)
    sources = np.histogram(population.draw_redshifts(10**6, np.random.default_rng(0), lensed=True), edges)[0]
    assert fraction[0] < 1
    assert np.all(np.diff(fraction) < 0)
    assert np.log10(fraction @ sources / 10**6) == pytest.approx(
        beta(population, [grid, grid], seed=1).log10, abs=0.03
    )


def test_the_close_up_keeps_distance_and_bearing():
    east, north = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 50))
    point = _offset(6.1, 1.3, east, north)
    assert angular_separation(6.1, 1.3, *point) == pytest.approx(np.hypot(east, north))
    assert position_angle(6.1, 1.3, *point).rad == pytest.approx(np.arctan2(east, north) % (2 * np.pi))


@pytest.mark.parametrize(("kind", "other"), [("posteriors", "far"), ("sky", FORMULA)])
def test_a_name_is_not_taken_for_mathematics(store, kind, other):
    figure = lensscan.plot(lensscan.open_scan(store), kind, MATHEMATICS, other)
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), dpi=30)
    assert any("bad" in text.get_text() for text in figure.legends[0].get_texts())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pie"], "Use one of"),
        (["matrix", "far"], "no events"),
        (["odds", "far"], "Give two"),
        (["odds", "far", "no_spin"], "below_floor"),
    ],
)
def test_a_plot_that_cannot_be_made_says_why(store, arguments, message):
    with pytest.raises(lensscan.InputError, match=message):
        lensscan.plot(store, *arguments)


def test_an_opened_scan_shows_its_best_pairs_as_text(store):
    scan = lensscan.open_scan(store)
    shown = scan._repr_html_()
    assert isinstance(scan, xarray.Dataset)
    assert "7 events" in shown
    assert "<td>&lt;script&gt;x" in shown
    assert SCRIPT not in shown
    assert "<td>&lt;script&gt;x" not in scan.isel(event_1=[0])._repr_html_()

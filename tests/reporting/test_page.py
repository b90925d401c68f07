import csv
import html
import io
import math
import re
import shutil
import unicodedata
from contextlib import contextmanager
from unittest import mock

import pytest
from pypdf import PdfReader

import lensscan
from harness.browser import CHROMIUM, browser_page, troubles_of
from harness.samples import threaded_client
from lensscan.cli import main
from lensscan.reporting import page as report_page
from lensscan.reporting.pair_view import PairView
from lensscan.reporting.wording import answer, duration, false_alarm, figures, fixed, probability, rounded
from tests.reporting import crowded_store
from tests.reporting.catalog import EVENTS, FORMULA, SCRIPT


@pytest.fixture(scope="module")
def measured(store, tmp_path_factory):
    """The store with the size of its catalog stated, and a background."""
    copy = shutil.copytree(store, tmp_path_factory.mktemp("measured") / "store.zarr")
    with threaded_client(workers=1) as client:
        lensscan.scan(copy, catalog_size=len(EVENTS), client=client, progress=False)
        lensscan.background(copy, pairs=1000, client=client, progress=False)
    return copy


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("no Chromium")
    with browser_page() as page:
        yield page.context.browser


@pytest.fixture(scope="module")
def page(browser, measured):
    """The report in Chromium, with all that it complained of or asked for in `page.troubles`."""
    address = lensscan.report(measured, output=measured.parent / "report.html", top=1).as_uri()
    page = browser.new_page()
    page.troubles = troubles_of(page, address)
    page.goto(address)
    return page


@contextmanager
def no_figures():
    """Leave the figures out of the reports within the block, since they take most of the time."""
    with (
        mock.patch.object(report_page, "embed", lambda figure, description: ""),
        mock.patch.object(PairView, "figure", lambda view, kind: ""),
        mock.patch.dict(report_page.OF_MODEL, dict.fromkeys(report_page.OF_MODEL, lambda scan: None)),
    ):
        yield


def report_without_figures(store, path, **options):
    with no_figures():
        return lensscan.report(store, output=path, progress=False, **options)


@pytest.fixture(scope="module")
def crowded(browser, tmp_path_factory):
    """The report of a catalog that fills every row and column of the table."""
    folder, tab = tmp_path_factory.mktemp("crowded"), browser.new_page()
    tab.store = crowded_store.write(folder)
    pairs = [crowded_store.ANALYSED, (crowded_store.ALERT, crowded_store.PRECESSING)]
    tab.goto(report_without_figures(tab.store, folder / "report.html", top=1, pair=pairs).as_uri())
    return tab


def column(page, heading):
    index = [heading in text for text in page.locator("#pairs-table th").all_inner_texts()].index(True)
    return page.locator(f"#pairs-table td:nth-child({index + 1})").all_inner_texts()


def test_the_page_is_whole_by_itself_and_fits_a_phone(page):
    assert page.evaluate("[...document.images].filter((image) => image.naturalWidth > 0).length") == 11
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.troubles == []


def test_the_answer_and_table_are_those_of_rank(page, measured):
    ranked = lensscan.rank(measured, top=100)
    assert page.locator(".answer strong").all_inner_texts() == [SCRIPT, FORMULA]
    assert answer(ranked.iloc[0]) in page.locator(".answer").inner_text()
    assert column(page, "odds")[0].replace("\N{MINUS SIGN}", "-") == f"{ranked['log10_odds'][0]:.2f}"
    for heading, name in [
        ("False-alarm", "false_alarm_probability"),
        ("Expected by chance", "expected_false_pairs"),
        ("Probability of lensing", "lensing_probability"),
    ]:
        assert rounded(ranked[name][0]) in column(page, heading)[0]
    assert column(page, "Within the catalog") == list(map(probability, ranked["catalog_probability"]))
    lower = lensscan.rate(measured)["pairs_per_event_lower"]
    assert f"is between {figures(100 * lower)}%" in page.inner_text("#rate + div")


def test_a_quad_is_that_of_multiplets_and_stands_for_its_triples(page, measured):
    groups = lensscan.multiplets(measured, progress=False)
    best, *triples = groups.query("false_alarm_probability <= 0.05").itertuples()
    assert (best.images, len(triples)) == (4, 4)
    names, _, bayes_factor, _, chance = page.locator("#group-list td").all_inner_texts()
    assert names.split() == [best.event_1, best.event_2, best.event_3, best.event_4]
    assert bayes_factor.startswith(f"{best.log10_bayes_factor:.2f}")
    assert chance == f"≤ {rounded(best.false_alarm_probability)}"


def test_the_source_has_the_intervals_of_source(page, measured):
    found = lensscan.source(measured, SCRIPT, FORMULA).attrs["parameters"]
    for name in ("redshift", "mass_1_source", "mass_2_source", "magnification_1", "magnification_2"):
        assert "{} ({} to {})".format(*map(rounded, found[name].values())) in page.inner_text("#pair-1")


def test_the_printed_report_has_every_candidate_and_every_column(crowded):
    sheets = [sheet.extract_text() for sheet in PdfReader(io.BytesIO(crowded.pdf(format="A4"))).pages]
    sheets = ["".join(unicodedata.normalize("NFKC", text).split()).replace("alert", "") for text in sheets]
    headings = "".join("".join(crowded.locator("#pairs-table th").all_inner_texts()).split())
    rows, ranked = crowded.locator("#best tr").all_inner_texts(), lensscan.rank(crowded.store, top=100)
    assert (len(rows), crowded.locator("#pairs-table th").count()) == (100, 14)
    for row, pair in zip(rows, ranked.itertuples(), strict=True):
        values = duration(pair.delay_days), fixed(pair.log10_bayes_factor), fixed(pair.log10_coherence)
        assert "\t".join(values) in re.sub(r"\s*\t\s*", "\t", row)
        (sheet,) = (text for text in sheets if "".join(row.split()) in text)
        assert headings in sheet
    for row in crowded.locator("#event-list tbody tr, #group-list tbody tr").all_inner_texts():
        assert "".join(row.split()).replace("alert", "") in "".join(sheets)


# 718 px is the width of A4 within the margins.
@pytest.mark.parametrize(("media", "width"), [("screen", 1920), ("screen", 1280), ("print", 718)])
def test_no_table_is_wider_than_the_screen_or_the_paper(crowded, media, width):
    crowded.emulate_media(media=media)
    crowded.set_viewport_size({"width": width, "height": 800})
    hidden = crowded.evaluate(
        "[...document.querySelectorAll('html, .scroll, th, td')].map((e) => e.scrollWidth - e.clientWidth)"
    )
    crowded.emulate_media(media="null")
    assert max(hidden) == 0


def test_all_true_triples_are_listed_and_no_chance_one(crowded):
    listed = {tuple(names.split()) for names in crowded.locator("#group-list .names").all_inner_texts()}
    assert listed == set(crowded_store.TRIPLES)
    tried = lensscan.multiplets(crowded.store, pairs=1, progress=False).query("log10_over_best_split > 0")
    assert (tried["false_alarm_probability"] > 0.05).any()  # so chance groups do beat their splits here


def test_a_featured_best_pair_has_one_verdict_and_no_word_is_doubled(crowded):
    opening = crowded.inner_text(".answer")
    assert opening.startswith("The best candidate is {} and {}".format(*crowded_store.ANALYSED))
    assert opening.count(crowded_store.ANALYSED[0]) == 1
    assert re.findall(r"\b([a-z]+) \1\b", crowded.inner_text("main")) == []


def test_the_joint_analysis_stands_beside_the_scan(crowded):
    best = lensscan.rank(crowded.store, top=1).iloc[0]
    scan_odds, joint_odds = fixed(best["log10_odds"]), fixed(best["log10_joint_odds"])
    assert column(crowded, "Joint log10 odds")[:2] == [joint_odds, "\N{EN DASH}"]
    assert column(crowded, "Joint log10 C")[0] == "\N{MINUS SIGN}1.50 ± 0.25"
    opening = crowded.inner_text(".answer")
    assert f"odds of {scan_odds}. The joint analysis, which is more accurate, gives {joint_odds}" in opening
    assert "speaks against a common source" in opening
    assert f"odds of {joint_odds} against {scan_odds}" in crowded.inner_text("#pair-1")


def test_the_best_joint_analysis_is_named_if_another_pair_leads(crowded, tmp_path):
    with mock.patch.object(report_page, "_groups", lambda scan, pairs: None):
        path = report_without_figures(crowded.store, tmp_path / "a.html", top=1, by="delay_days")
    assert "joint analysis, {} and {} lead".format(*crowded_store.ANALYSED) in path.read_text("utf-8")


def test_alerts_and_events_that_need_the_joint_analysis_are_marked(crowded):
    assert set(crowded.locator("#pairs-table .alert").all_inner_texts()) == {crowded_store.ALERT}
    assert (
        crowded.evaluate("getComputedStyle(document.querySelector('.alert'), '::after').content") == '"alert"'
    )
    assert f"{crowded_store.ALERT} is an alert" in crowded.inner_text(".answer")
    assert f"{crowded_store.PRECESSING} shows precession" in crowded.inner_text(".answer")


def test_part_of_a_catalog_gets_no_verdict_but_the_remedy(store, tmp_path):
    text = report_without_figures(store, tmp_path / "a.html", top=1, pair=["far", "no_spin"]).read_text(
        "utf-8"
    )
    opening = text.partition("<nav>")[0]
    assert "were screened out" in opening and "significance is unknown" in opening
    assert opening.count("--catalog-size") == text.count("--catalog-size") == 1
    for claim in ("likely to be chance", "Probability of lensing", 'id="rate"', 'id="groups"'):
        assert claim not in text


def test_columns_sort_by_value_with_missing_ones_last(page):
    for falling in (False, True):
        page.locator("#pairs-table th", has_text="Delay").get_by_role("button").click()
        delays = [float(text.removesuffix(" days")) for text in column(page, "Delay")]
        assert len(set(delays)) > 3
        assert delays == sorted(delays, reverse=falling)
        page.locator("#pairs-table th", has_text="odds").get_by_role("button").click(click_count=1 + falling)
        assert column(page, "odds")[-1] == "\N{EN DASH}"
        page.locator("#pairs-table th", has_text="Delay").get_by_role("button").click()
    page.locator("#pairs-table th", has_text="#").get_by_role("button").click()
    assert column(page, "#")[:3] == ["1", "2", "3"]
    assert page.troubles == []


def test_names_stay_text(page, measured, capsys):
    assert page.locator("script").count() == 1
    assert {SCRIPT, FORMULA} <= set(page.locator("#event-list td:first-child").all_inner_texts())
    assert "<b>broken.csv" in page.locator("#skipped + div").inner_text()
    assert main(["rank", str(measured), "--format", "csv"]) == 0
    best = next(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert (best["event_1"], best["event_2"]) == (SCRIPT, f"'{FORMULA}")


def test_one_event_has_a_report_which_is_not_overwritten_unasked(scan_events, tmp_path):
    command = ["report", str(scan_events({"far": EVENTS["far"]})), "-o", str(tmp_path / "new" / "a.html")]
    assert main(command) == 0
    assert "one event makes no pair" in (tmp_path / "new" / "a.html").read_text(encoding="utf-8")
    assert main(command) == 2


def test_infinite_odds_and_pending_pairs_are_told_plainly(scan_events, tmp_path):
    heavy = {"masses": (150.0, 130.0), "distance": 3000.0}
    events = {"a": {"day": 1, **heavy}, "b": {"day": 2, **heavy}, "far": EVENTS["far"]}
    store = scan_events(events, model="paper-model-a", tile_size=2, catalog_size=3)
    (store / "tiles/receipt/c/0/1/0").unlink()
    text = report_without_figures(store, tmp_path / "report.html").read_text(encoding="utf-8")
    for phrase in (
        "odds are infinite",
        "2 of the 3 pairs are pending",
        "No background was measured",
        "only_if_lensed",
    ):
        assert phrase in text
    assert not re.search(r">\s*(nan|inf)\b", text)


def test_chosen_pairs_come_first_and_one_that_agrees_poorly_gets_no_source(scan_events, tmp_path):
    close = {
        "day": 5.0,
        "ra": 1.38,
        "distance": 300.0,
        "masses": (46.0, 33.0),
    }  # a few sigma off in sky and in masses
    store = scan_events({"twin_a": EVENTS["twin_a"], "twin_b": EVENTS["twin_b"], "close": close})
    ranked = lensscan.rank(store, by="delay_days").query("log10_odds > -inf")
    poor = ranked.query("log10_coherence < 0").iloc[-1]
    names = [poor["event_2"], poor["event_1"]]
    options = ["--top", "1", "--by", "delay_days", "--pair", *names, "--pair", *names[::-1]]
    with no_figures():
        assert main(["report", str(store), "-o", str(tmp_path / "a.html"), *options]) == 0
    opening, chosen, best = html.unescape((tmp_path / "a.html").read_text("utf-8")).split('class="card"')
    assert re.findall("<strong>(.*?)</strong>", opening) == [*names[::-1], *ranked.iloc[0, :2]]
    assert "By delay, the best candidate" in opening
    assert "{}</span> and <span>{}".format(*ranked.iloc[0, :2]) in best.partition("</h3>")[0]
    assert "agree poorly" in chosen
    assert "redshift" not in chosen


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"output": "x.pdf"}, "ends in .html"),
        ({"output": "x.zarr.csv"}, "ends in .html"),
        ({"pair": "far"}, "not a pair"),
        ({"pair": ["far", "fra"]}, "no event is called"),
        ({"by": "name"}, "cannot be ranked"),
    ],
)
def test_a_report_that_cannot_be_made_says_why_and_writes_nothing(store, options, cause, tmp_path):
    with pytest.raises(lensscan.InputError, match=cause):
        lensscan.report(store, **options | {"output": tmp_path / options.get("output", "a.html")})
    assert list(tmp_path.iterdir()) == []


def test_an_unfinished_scan_never_says_that_there_is_no_candidate(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store.zarr")
    for receipt in (copy / "tiles/receipt/c").glob("*/*/0"):
        if receipt.parts[-3:] != ("2", "2", "0"):  # which holds no pair
            receipt.unlink()
    text = report_without_figures(copy, tmp_path / "a.html").read_text("utf-8")
    assert "The scan is unfinished" in text
    assert "no candidate" not in text


def chance(value, *, limit=False, caveat=""):
    return {
        "false_alarm_probability": value,
        "false_alarm_probability_error": math.nan if limit else value / 10,
        "expected_false_pairs": 1.13,
        "significance_sigma": 2.88,
        "upper_limit": limit,
        "false_alarm_method": "catalog",
        "false_alarm_caveat": caveat,
    }


@pytest.mark.parametrize(
    ("odds", "measured", "phrase"),
    [
        (-3.0, {}, "1,000 to 1 against lensing"),
        (2.0, {}, "0.99% likely to be chance, at 100 to 1 for"),
        (2.0, chance(0.68), "consistent with chance. With no lensing, 68% "),
        (
            -3.0,
            chance(0.002, limit=True),
            "worth following up, at 2.9 sigma or more. With no lensing, at most 0.2% of",
        ),
        (
            9.0,
            chance(4e-8),
            "a fraction 4.0e-8 (± 4e-9) of catalogs like this one would hold a pair with odds",
        ),
        (2.0, {"catalog_size_unknown": True}, "significance is unknown"),
        (2.0, chance(0.6, limit=True), "background is too small"),
    ],
)
def test_the_answer_follows_the_background_where_there_is_one(odds, measured, phrase):
    assert phrase in answer({"log10_odds": odds, "status": "computed", **measured})


@pytest.mark.parametrize(
    ("row", "shown"),
    [
        (chance(0.68), ("0.68", "0.07")),
        (chance(0.999), ("> 0.99", None)),
        (chance(0.002, limit=True), ("< 0.0020", None)),
        (chance(1.0, caveat="upper bound"), ("≤ 1", None)),
    ],
)
def test_an_upper_bound_is_never_shown_as_a_value_or_a_lower_bound(row, shown):
    assert false_alarm(row) == shown

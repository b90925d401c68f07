"""The joint analysis of a store's pairs, on three heavy events whose data and SNR columns come from bilby."""

import json
import shutil
import zipfile
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.samples import threaded_client
from harness.snr_samples import bilby_likelihood, miscalibrated, with_snrs, write_gwosc_file
from lensscan.catalog.manifest.entry import EventEntry
from lensscan.catalog.samples.snrs import read_snr_samples
from lensscan.cli import main
from lensscan.reporting.live.answers import Answers
from lensscan.strain import importance, pairs, rebuilding, sampling
from lensscan.strain.analysis import Analysis
from lensscan.strain.runs import FirstStep
from lensscan.strain.waveform import WAVEFORM_PARAMETERS, Waveform
from tests.strain.small import config_text, images_of, write

NAMES = ("first", "second", "third")
APPROXIMANT = "IMRPhenomXP"  # a third of the cost of IMRPhenomXPHM, which one test of the rebuilding takes
WAVEFORM = Waveform(APPROXIMANT, 20.0)
VALUE, ERROR = "log10_joint_coherence", "log10_joint_coherence_error"
QUIET = {"workers": 1, "progress": False}
ROWS = 400


@pytest.fixture(scope="module", autouse=True)
def little_effort():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importance, "_ROUND", 256)
        patch.setattr(importance, "_FIT_SAMPLES", 150)
        patch.setattr(sampling, "_LEAST_SAMPLES", 1500)
        patch.setattr(pairs, "_EVENT_SAMPLES", 200)
        patch.setattr(pairs, "_PAIR_SAMPLES", 80)
        patch.setattr(pairs, "STRAIN_WAVEFORM", WAVEFORM)
        yield


@pytest.fixture(scope="module")
def case(tmp_path_factory, little_effort):
    """The folder of sample files, each event's interferometers, and the first pair's result from a config."""
    folder = tmp_path_factory.mktemp("case")
    settings = {
        "approximant": APPROXIMANT,
        "noise": "gaussian",
        "sampler": 'method = "fast"\neffective_samples = 300',
    }
    config, images = images_of(write(folder, config_text(images=3, **settings)))
    two = write(folder, config_text(**settings), "two.toml")
    reference = lensscan.joint(two, output=folder / "two", interferometers=images[:2], **QUIET).attrs
    runs = FirstStep.load(folder / "two").runs
    runs = [runs["image_1"], runs["image_2"], None]
    third = config.model_copy(update={"image": config.image[2:]})
    runs[2] = Analysis(third, images[2:]).run(folder / "three", str).runs["image_1"]

    (folder / "samples").mkdir()
    for name, run, detectors in zip(NAMES, runs, images, strict=True):
        table = pd.DataFrame(run.columns).rename(
            columns=lambda name: name.removesuffix("_1") if name.startswith(("geo", "lum", "image")) else name
        )
        # For the quadrupole alone, a type is a turn of the phase, so every sample can be made one of type I.
        table["phase"] = (table["phase"] + np.pi / 4 * (table["image_type"] - 1)) % (2 * np.pi)
        table = table[[*WAVEFORM_PARAMETERS, "psi", "ra", "dec", "luminosity_distance", "geocent_time"]]
        with_snrs(table.sample(ROWS, random_state=0), detectors, APPROXIMANT).to_csv(
            folder / "samples" / f"{name}.csv", index=False
        )
    return folder, dict(zip(NAMES, images, strict=True)), reference


def scan(folder, names=NAMES, *, labels=None, waveform=APPROXIMANT, **options):
    manifest = pd.DataFrame({"name": labels or names, "file": [f"samples/{name}.csv" for name in names]})
    stated = {
        "waveform": waveform,
        "reference_frequency": 20,
        "distance_prior": "euclidean",
        "mass_frame": "detector",
    }
    manifest.assign(**stated).to_csv(folder / "catalog.csv", index=False)
    options = {"model": "paper-log-uniform", "network": "design", "output": folder / "scan.zarr"} | options
    with threaded_client(workers=1) as client:
        lensscan.scan(folder / "catalog.csv", client=client, progress=False, **options)
    return options["output"]


@pytest.fixture(scope="module")
def analysed(case):
    """A store of the first two events, with their pair analysed."""
    store = scan(case[0], NAMES[:2])
    return store, lensscan.joint(store, **QUIET)


@pytest.fixture
def copy(case, analysed, tmp_path):
    shutil.copytree(case[0] / "samples", tmp_path / "samples")
    return Path(shutil.copytree(analysed[0], tmp_path / "scan.zarr"))


@pytest.fixture
def no_sampling(monkeypatch):
    for task in ("prepare_event", "sample_event", "sample_pair"):
        monkeypatch.setattr(pairs, task, None)


def samples_of(case, name="first"):
    entry = EventEntry(
        str(case[0] / "samples" / f"{name}.csv"), waveform=APPROXIMANT, reference_frequency=20.0
    )
    return read_snr_samples(entry)


def rebuilt_log_likelihood(detectors, sources, waveform=WAVEFORM):
    total = 0
    for one in detectors:
        signal = one.signal(waveform.polarisations(sources, one.frequencies), sources)
        total += (signal.conj() * (one.strain - signal / 2)).real @ one.weights
    return total


def nearby_sources(table):
    """Sources that the file lacks: its own, with the masses and sky positions of other rows."""
    return table.assign(**{name: table[name] * 1.004 for name in ("mass_1", "a_1", "ra", "theta_jn")}).head(
        40
    )


@pytest.mark.parametrize("form", ["complex", "conjugate", "real"])
def test_the_rebuilt_likelihood_is_bilbys_at_sources_that_the_file_lacks(case, form):
    samples, change = samples_of(case), {"complex": np.asarray, "conjugate": np.conj, "real": np.real}[form]
    snrs = {
        name: one._replace(matched_filter=change(one.matched_filter))
        for name, one in samples.detectors.items()
    }
    rebuilt = rebuilding.rebuild(samples._replace(detectors=snrs), WAVEFORM)
    assert rebuilt.median_error < 0.02

    table, likelihood = (
        nearby_sources(pd.DataFrame(samples.parameters)),
        bilby_likelihood(case[1]["first"], APPROXIMANT),
    )
    expected = [likelihood.log_likelihood_ratio(row) for row in table.to_dict("records")]
    found = rebuilt_log_likelihood(rebuilt.detectors, {name: table[name].to_numpy() for name in table})
    assert np.median(abs(found - expected)) < 0.02 < 1 < np.std(expected)


def test_calibration_splines_are_taken_out_of_a_likelihood_with_higher_modes(case, tmp_path):
    detectors, waveform = case[1]["first"], Waveform("IMRPhenomXPHM", 20.0)
    table = pd.DataFrame(samples_of(case).parameters)
    with_snrs(*miscalibrated(table, detectors, 0.05, np.random.default_rng(0))).to_csv(tmp_path / "a.csv")
    samples = read_snr_samples(
        EventEntry(str(tmp_path / "a.csv"), waveform="IMRPhenomXPHM", reference_frequency=20.0)
    )
    rebuilt, table = rebuilding.rebuild(samples, waveform), nearby_sources(table)
    expected = list(map(bilby_likelihood(detectors).log_likelihood_ratio, table.to_dict("records")))
    found = rebuilt_log_likelihood(
        rebuilt.detectors, {name: table[name].to_numpy() for name in table}, waveform
    )
    assert np.median(abs(found - expected)) < 0.1

    ignored = {name: one._replace(calibration=None) for name, one in samples.detectors.items()}
    with pytest.raises(lensscan.InputError, match="no strain gives"):
        rebuilding.rebuild(samples._replace(detectors=ignored), waveform)


def errors_of_rebuilding(case, name, scale):
    """The median stated and true errors of ln L, at 40 samples whose masses are multiplied by `scale`."""
    samples = samples_of(case, name)
    detectors = rebuilding.rebuild(samples, WAVEFORM).detectors
    table = pd.DataFrame(samples.parameters).head(40)
    table[["mass_1", "mass_2"]] *= scale
    sources, changes = {name: table[name].to_numpy() for name in table}, 0
    for one in detectors:
        signal = one.signal(WAVEFORM.polarisations(sources, one.frequencies), sources)
        weighted = signal.conj() * one.weights
        changes += (weighted @ one.strain_errors.T - (weighted * signal) @ one.weight_errors.T / 2).real
    true = map(bilby_likelihood(case[1][name], APPROXIMANT).log_likelihood_ratio, table.to_dict("records"))
    missed = rebuilt_log_likelihood(detectors, sources) - list(true)
    return np.median(np.std(changes, axis=1)), np.median(abs(missed))


@pytest.mark.parametrize("name", NAMES)
def test_the_stated_error_of_a_rebuilt_likelihood_holds_in_the_posterior_and_grows_beyond(case, name):
    stated, true = errors_of_rebuilding(case, name, 1)
    assert true < 3 * stated
    assert errors_of_rebuilding(case, name, 0.3)[0] > 30 * stated


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="a known limit, which docs/strain.md states")
def test_the_stated_error_of_a_rebuilt_likelihood_holds_far_outside_the_posterior(case):
    for name in NAMES:
        for scale in (0.7, 0.5, 0.3):
            stated, true = errors_of_rebuilding(case, name, scale)
            assert true < 3 * stated + 0.01


@pytest.mark.parametrize("fault", ["waveform", "reference frequency", "shuffled"])
def test_samples_that_no_strain_explains_are_refused(case, fault):
    samples = samples_of(case)
    waveform = {
        "waveform": Waveform("IMRPhenomXPHM", 20.0),
        "reference frequency": Waveform(APPROXIMANT, 30.0),
    }
    if fault == "shuffled":
        snrs = samples.detectors.items()
        samples = samples._replace(
            detectors={
                k: one._replace(optimal=one.optimal[::-1], matched_filter=one.matched_filter[::-1])
                for k, one in snrs
            }
        )
    with pytest.raises(lensscan.InputError, match="no strain gives its SNR columns"):
        rebuilding.rebuild(samples, waveform.get(fault, WAVEFORM))


def test_the_samples_alone_give_the_coherence_of_the_strain(case, analysed):
    (row,), reference = analysed[1].to_dict("records"), case[2]
    assert row["joint_data"] == "samples" and 0.01 < row[ERROR] < 0.12
    error = np.hypot(row[ERROR], reference["log10_coherence_error"])
    assert row[VALUE] == pytest.approx(reference["log10_coherence"], abs=3 * error)
    (ranked,) = lensscan.rank(analysed[0], by="log10_joint_odds").to_dict("records")
    gain = ranked[VALUE] - ranked["log10_coherence"]
    assert ranked[VALUE] == row[VALUE]
    for name in ("bayes_factor", "odds"):
        assert ranked[f"log10_joint_{name}"] == pytest.approx(ranked[f"log10_{name}"] + gain, abs=1e-5)


def test_a_grown_and_renamed_store_keeps_its_results_and_adds_only_new_pairs(copy, analysed, monkeypatch):
    scan(copy.parent, labels=("one", "<b>two</b>", "three"), update=True)
    table = lensscan.rank(copy, top=None, by=VALUE)
    assert table[VALUE].tolist()[0] == analysed[1][VALUE][0] and table[VALUE].isna().tolist() == [
        False,
        True,
        True,
    ]
    assert table["joint_data"].tolist() == ["samples", "", ""]

    sampled, sample_event = [], pairs.sample_event
    monkeypatch.setattr(
        pairs, "sample_event", lambda task: sampled.append(task[0].image.name) or sample_event(task)
    )
    grown = lensscan.joint(copy, top=3, **QUIET).set_index(["event_1", "event_2"])
    assert sampled == ["three"] and (grown[VALUE] > 2).all()
    assert grown.loc[("one", "<b>two</b>"), VALUE] == analysed[1][VALUE][0]
    ordered = lensscan.rank(copy, by="log10_joint_bayes_factor", top=2)
    assert ordered[VALUE].tolist() == sorted(grown[VALUE], reverse=True)[:2]
    page = Answers(str(copy)).to("candidates", {"by": [VALUE]})["html"]
    assert f"{grown[VALUE].max():.2f}" in page and "Joint log" in page and "<b>two" not in page


def test_a_run_that_was_cut_off_gives_the_same_values_on_dask_workers(copy, analysed):
    for path in (copy / "joint").iterdir():
        if path.name.startswith("pair"):
            path.write_bytes(path.read_bytes()[:-50])
    next((copy / "joint").glob("event-*")).unlink()
    (copy / "joint" / "results.json").unlink()
    with threaded_client(workers=2) as client:
        pd.testing.assert_frame_equal(lensscan.joint(copy, client=client, dashboard=None), analysed[1])


def test_another_model_is_weighed_without_sampling(copy, case, analysed, no_sampling, caplog):
    other = lensscan.joint(copy, model="default", **QUIET)
    expected = lensscan.joint(case[0] / "two", model="default", output=copy.parent / "default", **QUIET).attrs
    error = np.hypot(float(other[ERROR][0]), expected["log10_coherence_error"])
    assert other["log10_joint_bayes_factor"][0] == pytest.approx(
        expected["log10_bayes_factor"], abs=3 * error
    )
    assert lensscan.rank(copy)[VALUE][0] == analysed[1][VALUE][0] != other[VALUE][0]

    with threaded_client(workers=1) as client:
        lensscan.scan(
            copy, output=copy.parent / "b.zarr", model="paper-model-a", client=client, progress=False
        )
    assert lensscan.rank(copy.parent / "b.zarr", top=None)[VALUE].isna().all()
    assert "under another model" in caplog.text
    lensscan.joint(copy.parent / "b.zarr", pair=NAMES[:2], **QUIET)
    assert lensscan.rank(copy.parent / "b.zarr", top=None)["joint_data"][0] == "samples"


def test_a_pair_gives_its_posterior_and_the_report_shows_it(copy, analysed, no_sampling):
    out, value = copy.parent / "out", analysed[1][VALUE][0]
    assert main(["joint", str(copy), "--pair", "second", "first", "-o", str(out), "--workers", "1"]) == 0
    result = json.loads((out / "result.json").read_text())
    assert (
        result["log10_coherence"] == pytest.approx(value)
        and result["config"]["image"][0]["held_out_error"] < 0.02
    )
    masses = bilby.read_in_result(str(out / "joint_result.json")).posterior["mass_1"]
    assert masses.quantile(0.005) < 160 < masses.quantile(0.995)
    assert lensscan.joint(out, output=copy.parent / "again", **QUIET).attrs[
        "log10_coherence"
    ] == pytest.approx(value)
    lensscan.report(copy, output=copy.parent / "report.html", by="log10_joint_odds", top=1, progress=False)
    assert f"C = {value:.2f} ±" in (copy.parent / "report.html").read_text()


def test_a_changed_event_loses_its_results_and_needs_strain_if_it_has_no_snrs(copy, case, analysed, caplog):
    path, rng = copy.parent / "samples" / "second.csv", np.random.default_rng(0)
    table = pd.read_csv(path)
    table.drop(columns=table.filter(like="_snr").columns).to_csv(path, index=False)
    scan(copy.parent, NAMES[:2], update=True)
    assert lensscan.rank(copy)[VALUE].isna().all() and "outdated" in caplog.text
    with pytest.raises(lensscan.InputError, match="none of these pairs"):
        lensscan.joint(copy, **QUIET)
    assert "second is left out" in caplog.text and "H1_optimal_snr" in caplog.text
    assert not list((copy / "joint").glob("pair-*"))

    (copy.parent / "strain").mkdir()
    for detector in case[1]["second"]:
        write_gwosc_file(copy.parent / "strain", detector, 128, rng)
    (row,) = lensscan.joint(copy, strain=copy.parent / "strain", **QUIET).to_dict("records")
    assert row["joint_data"] == "mixed" and "Its strain is used instead" in caplog.text
    assert row[VALUE] == pytest.approx(
        analysed[1][VALUE][0], abs=3 * np.hypot(row[ERROR], float(analysed[1][ERROR][0]))
    )


def test_interferometers_replace_the_samples(copy, case):
    given = {name: case[1][name] for name in NAMES[:2]}
    (row,) = lensscan.joint(copy, interferometers=given, **QUIET).to_dict("records")
    assert row["joint_data"] == "strain"
    error = np.hypot(row[ERROR], case[2]["log10_coherence_error"])
    assert row[VALUE] == pytest.approx(case[2]["log10_coherence"], abs=3 * error)


def test_a_file_that_is_not_the_scanned_one_is_not_used(copy, caplog):
    scan(copy.parent, NAMES[:2], overwrite=True)
    shutil.rmtree(copy / "joint")
    for name in NAMES[:2]:
        shutil.copy(copy.parent / "samples" / "third.csv", copy.parent / "samples" / f"{name}.csv")
    assert main(["joint", str(copy), "--workers", "1"]) == 2
    with pytest.raises(lensscan.InputError, match="Run `lensscan joint`"):
        lensscan.rank(copy, by=VALUE)


def test_a_store_of_an_earlier_release_keeps_all_it_had_and_no_result_of_other_events(
    case, analysed, tmp_path
):
    zipfile.ZipFile(Path(__file__).parents[1] / "release" / "format-2.zip").extractall(tmp_path)
    store = tmp_path / "store.zarr"
    files, before = (
        {path: path.read_bytes() for path in store.rglob("*") if path.is_file()},
        lensscan.rank(store),
    )
    shutil.copytree(next((case[0] / "scan.zarr").glob("joint")), store / "joint")
    with pytest.raises(lensscan.InputError, match="none of these pairs"):
        lensscan.joint(store, top=1, **QUIET)
    assert {path: path.read_bytes() for path in files} == files
    pd.testing.assert_frame_equal(lensscan.rank(store), before)

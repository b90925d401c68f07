"""From a scan's store to the finished folder, on one small pair."""

import json
import shutil
from dataclasses import replace

import bilby
import numpy as np
import pandas as pd
import pytest

from lensscan.api.joint import joint
from lensscan.cli import main
from lensscan.errors import InputError
from lensscan.model.detectors.networks import get_network
from lensscan.model_files.networks import network_toml
from lensscan.strain import analysis, importance, sampling
from lensscan.strain.config import load_config
from lensscan.strain.importance import equally_weighted
from lensscan.strain.runs import FirstStep
from lensscan.strain.space import DIMENSIONS
from lensscan.strain.target import SharedTarget
from tests.strain.small import GPS, config_text, images_of, write

QUICK = {"approximant": "IMRPhenomXP", "sampler": 'method = "fast"\neffective_samples = 100'}


@pytest.fixture(scope="module", autouse=True)
def small_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importance, "_ROUND", 256)
        patch.setattr(importance, "_FIT_SAMPLES", 150)
        patch.setattr(sampling, "_LEAST_SAMPLES", 1500)
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, small_rounds):
    folder = tmp_path_factory.mktemp("joint")
    config = write(folder, config_text(**QUICK).replace('"first"', '"<b>first</b>"'))
    assert main(["joint", str(config), "-o", str(folder / "out"), "--workers", "1"]) == 0
    return folder / "out"


def result_of(folder):
    return json.loads((folder / "result.json").read_text())


def test_a_lensed_pair_is_found_and_written(finished):
    result = result_of(finished)
    assert result["log10_coherence"] > 3
    assert 0 < result["log10_coherence_error"] < 0.2
    selection = sum(image["log10_alpha"] for image in result["images"]) - result["log10_beta"]
    assert result["log10_bayes_factor"] == pytest.approx(result["log10_coherence"] + selection)
    assert {" ".join(row["types"]) for row in result["image_types"][:2]} == {"I II", "II III"}
    assert any("without V1" in notice for notice in result["notices"])

    samples = bilby.read_in_result(str(finished / "joint_result.json")).posterior
    assert samples["mass_1"].quantile(0.01) < 160 < samples["mass_1"].quantile(0.99)
    assert samples["geocent_time_2"].median() == pytest.approx(GPS[1], abs=0.03)
    page = (finished / "report.html").read_text()
    assert "&lt;b&gt;first" in page and "<b>first" not in page
    assert f"{result['log10_coherence']:.2f} ±" in page


def test_both_images_samples_give_the_joint_evidence(finished):
    run = result_of(finished)["runs"]["joint"]
    assert len(run["ways"]) == 2
    for log_evidence, error in run["ways"]:
        of_both = np.hypot(error, run["effective_samples"] ** -0.5)
        assert abs(log_evidence - run["log_evidence"]) < 3 * of_both < 2


def test_a_config_needs_a_folder_and_takes_no_option_of_a_store(finished, capsys):
    config = str(finished.parent / "config.toml")
    assert main(["joint", config]) == 2
    assert "-o" in capsys.readouterr().err
    assert main(["joint", config, "-o", "unused", "--top", "3"]) == 2
    assert "only a store" in capsys.readouterr().err


def test_another_model_needs_no_sampling_and_says_why_c_is_infinite(finished, tmp_path, capsys):
    light = str(write(tmp_path, 'base = "paper-model-a"\nmasses.m_max = 30.0', "light.toml"))
    assert main(["joint", str(finished), "--model", light, "-o", str(finished)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["joint", str(finished), "--model", light, "-o", str(tmp_path)]) == 0
    assert "C is infinite" in capsys.readouterr().err
    assert result_of(tmp_path)["log10_coherence"] == "Infinity"
    assert result_of(tmp_path)["runs"] == result_of(finished)["runs"]


@pytest.mark.parametrize("images", [1, 2, 3])
def test_the_models_with_lenses_weigh_any_number_of_images(finished, tmp_path, images):
    source = finished if images == 2 else write(tmp_path, config_text(**QUICK, images=images))
    for model in ("default", "galaxy"):
        assert (
            main(["joint", str(source), "--model", model, "-o", str(tmp_path / model), "--workers", "1"]) == 0
        )
        source, result = tmp_path / model, result_of(tmp_path / model)
        assert result["log10_coherence"] > 3 * (images - 1) - 1
        # The injected types. A minimum and then saddles is also what the lenses favour.
        assert images == 1 or result["image_types"][0]["types"] == ["I", "II", "II"][:images]


def test_a_folder_is_weighed_without_workers(finished, tmp_path, monkeypatch):
    monkeypatch.setenv("LENSSCAN_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr("distributed.LocalCluster.__init__", None)
    assert main(["joint", str(finished), "-o", str(tmp_path / "again"), "--workers", "1"]) == 0
    assert result_of(tmp_path / "again")["log10_beta"] == pytest.approx(result_of(finished)["log10_beta"])


def test_a_network_file_gives_the_selection_of_its_built_in_twin_and_is_kept(finished, tmp_path):
    shutil.copytree(finished / "runs", tmp_path / "out" / "runs")
    network = write(tmp_path, network_toml(replace(get_network("design"), name="mine")), "mine.toml")
    config = write(tmp_path, config_text(**QUICK).replace('"design"', '"mine.toml"'))
    joint(config, output=tmp_path / "out", workers=1)

    network.write_text(network.read_text().replace("minimum_frequency = 1", "minimum_frequency = 2"))
    with pytest.raises(InputError, match="overwrite"):
        joint(config, output=tmp_path / "out", workers=1)
    network.unlink()
    result = joint(tmp_path / "out", output=tmp_path / "again").attrs
    assert [image["network"] for image in result["images"]] == ["mine", "mine"]
    assert result["log10_bayes_factor"] == pytest.approx(result_of(finished)["log10_bayes_factor"], abs=1e-3)


def test_the_same_data_as_interferometers_resume_from_the_saved_runs(finished, monkeypatch):
    monkeypatch.setattr(sampling, "importance_sample", None)
    before, config = result_of(finished), finished.parent / "config.toml"
    samples = joint(config, output=finished, interferometers=images_of(config)[1], workers=1)
    assert samples.attrs["log10_coherence"] == before["log10_coherence"]


def test_too_few_effective_samples_fall_back_to_the_sampler(finished, tmp_path, monkeypatch):
    started = analysis.Analysis(load_config(write(tmp_path, config_text(images=1, **QUICK))))
    cube = started.targets.space.cube(FirstStep.load(finished).runs["image_1"].columns)
    monkeypatch.setattr(sampling, "importance_sample", lambda *_: (equally_weighted(cube[:9]), 9))
    monkeypatch.setattr(sampling, "nested_sample", lambda *_: (equally_weighted(cube), 77))
    step = started.run(tmp_path, print)
    assert (step.joint.summary.method, step.joint.summary.likelihood_calls) == ("nested", 77)
    assert "only 9 of 100 effective samples" in step.joint.summary.notices[0]


def test_a_run_that_its_basis_fails_is_repeated_with_a_finer_one(finished, tmp_path, monkeypatch):
    monkeypatch.setattr("lensscan.strain.target._MISMATCH", 0.3)
    monkeypatch.setattr(sampling, "_TOLERATED_ERROR", 0.12)
    reports = []
    step = analysis.Analysis(load_config(write(tmp_path, config_text(images=1, **QUICK)))).run(
        tmp_path, reports.append
    )
    assert reports.count("image_1: preparing the likelihood") == 2
    expected = result_of(finished)["runs"]["image_1"]["log_evidence"]
    assert step.joint.summary.log_evidence == pytest.approx(expected, abs=0.35)


def test_workers_give_the_values_of_one_process(tmp_path):
    from distributed import Client

    target = analysis.Analysis(load_config(write(tmp_path, config_text(**QUICK)))).targets.make([0, 1])
    cube = np.random.default_rng(0).random((100, 2, DIMENSIONS))
    with Client(
        processes=False,
        protocol="tcp://",
        n_workers=2,
        threads_per_worker=1,
        dashboard_address=None,
        host="127.0.0.1",
    ) as client:
        shared = SharedTarget(target, client).evaluate(cube, np.random.default_rng(1), 0.0)
    assert np.array_equal(shared, SharedTarget(target).evaluate(cube, np.random.default_rng(1), 0.0))


def test_configure_covers_the_posteriors_of_a_store(finished, tmp_path, capsys):
    rows = []
    for number, gps in enumerate(GPS, start=1):
        with np.load(next((finished / "runs").glob(f"image_{number}-*"))) as saved:
            names = ("mass_1", "mass_2", "chi_eff", "theta_jn", "ra", "dec")
            samples = pd.DataFrame({name: saved[name] for name in names})
            samples["luminosity_distance"], chirp_mass = saved["luminosity_distance_1"], saved["chirp_mass"]
        samples.to_csv(tmp_path / f"{number}.csv", index=False)
        rows.append({"file": f"{number}.csv", "name": f'event "{number}"', "gps": gps + 0.01})
    pd.DataFrame(rows).to_csv(tmp_path / "catalog.csv", index=False)
    (tmp_path / "H-H1_GWOSC_4KHZ_R1-1126259447-32.hdf5").touch()
    store, path = str(tmp_path / "scan.zarr"), tmp_path / "pair.toml"
    options = ["--model", "paper-log-uniform", "--network", "design", "--workers", "1", "--dashboard", "off"]
    assert main(["scan", str(tmp_path / "catalog.csv"), "-o", store, *options]) == 0

    command = ["configure", store, 'event "2"', 'event "1"', "-o", str(path), "--strain", str(tmp_path)]
    assert main(command) == 0
    assert "no file of L1 or V1" in capsys.readouterr().err
    config = load_config(path)
    assert [(image.gps, image.network) for image in config.image] == [(row["gps"], "design") for row in rows]
    assert config.model == "paper-log-uniform"
    assert list(config.image[0].detectors) == ["H1"]
    assert config.prior.chirp_mass[0] < chirp_mass.min() < chirp_mass.max() < config.prior.chirp_mass[1]
    started = analysis.Analysis(
        config, images_of(write(tmp_path, config_text(**QUICK).replace("duration = 2", "duration = 4")))[1]
    )
    assert started.fast
    start = started.targets.space.sources(started.starts[1])["chirp_mass"]
    assert start.mean() == pytest.approx(chirp_mass.mean(), rel=0.03)
    assert main(command) == 2

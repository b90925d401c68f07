import io
import json

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import lensscan
from lensscan.cli import main
from lensscan.reporting.export import SOURCE_FILES
from tests.reporting.catalog import FORMULA, MATHEMATICS, SCRIPT


@pytest.fixture(scope="module")
def written(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("source") / "new"
    return folder, lensscan.source(store, FORMULA, SCRIPT.upper(), output=folder, samples=3000)


def test_images_are_numbered_by_time_and_narrow_the_sky(written):
    _, samples = written
    assert samples.attrs["events"] == [SCRIPT, FORMULA]
    assert samples["relative_magnification"].median() == pytest.approx((2000 / 2400) ** 2, rel=0.1)
    least = samples[["magnification_1", "magnification_2"]].min(axis=1)
    assert 0 < np.mean(least < 2) < 0.1  # A tenth of sources have a faint image, seldom beside a like one.
    alone = np.mean(list(samples.attrs["sky_area_90_alone"].values()))
    assert samples.attrs["sky_area_90"] == pytest.approx(alone / 2, rel=0.15)  # two equal Gaussians


def test_the_files_hold_what_was_returned(written):
    folder, samples = written
    assert sorted(path.name for path in folder.iterdir()) == sorted(SOURCE_FILES)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "samples.dat", sep="\t"), samples)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["parameters"]["redshift"]["median"] == samples["redshift"].median()
    header = fits.getheader(folder / "skymap.fits", 1)
    assert header["AREA90"] == pytest.approx(samples.attrs["sky_area_90"], abs=0.001)
    assert header["AREA90_2"] == pytest.approx(summary["sky_area_90_alone"][header["EVENT2"]], abs=0.001)


def test_bilby_opens_the_samples(written):
    import bilby

    folder, samples = written
    result = bilby.core.result.read_in_result(str(folder / "source_result.json"))
    pd.testing.assert_frame_equal(result.posterior, samples)
    assert result.meta_data["lensscan"]["events"] == [SCRIPT, FORMULA]


@pytest.mark.parametrize("name", ["samples.dat", "source_result.json"])
def test_pesummary_opens_the_samples(written, name):
    folder, samples = written
    opened = pytest.importorskip("pesummary.io").read(str(folder / name)).samples_dict
    for column in ("mass_1_source", "redshift", "magnification_2"):
        assert np.asarray(opened[column]) == pytest.approx(samples[column].to_numpy())


@pytest.mark.parametrize("events", [["no_spin"], [SCRIPT, FORMULA, MATHEMATICS, "no_spin"]])
def test_one_to_four_images(store, events):
    samples = lensscan.source(store, *events, samples=1000)
    assert samples.filter(regex="^magnification").shape == (1000, len(events))
    assert np.isfinite(samples.to_numpy()).all()
    assert any("chi_eff follows" in notice for notice in samples.attrs["notices"]) == (len(events) == 1)
    pd.testing.assert_frame_equal(samples, lensscan.source(store, *reversed(events), samples=1000))


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (["stars", "stars_too"], "No lensed source of the model default"),
        (["far", "no_spin"], "cannot have one source"),
        (["star"], "fits 2 events"),
        (["far", "no_spin", "stars", "stars_too", FORMULA], "one to 4"),
    ],
)
def test_bad_events_end_in_a_message_and_write_nothing(store, tmp_path, capsys, events, message):
    assert main(["source", str(store), *events, "-o", str(tmp_path / "out"), "--samples", "1000"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_nothing_is_overwritten_unasked(store, tmp_path, capsys):
    (tmp_path / "corner.png").write_text("mine")
    command = ["source", str(store), "far", "-o", str(tmp_path), "--samples", "1000"]
    assert main(command) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert main([*command, "--overwrite"]) == 0
    assert "magnification_1" in capsys.readouterr().out
    assert (tmp_path / "corner.png").read_bytes().startswith(b"\x89PNG")


def test_every_format_prints_the_same_intervals(store, capsys):
    printed = {}
    for output_format in ("json", "csv", "table"):
        assert main(["source", str(store), SCRIPT, "--samples", "1e3", "--format", output_format]) == 0
        printed[output_format] = capsys.readouterr().out
    intervals = json.loads(printed["json"])["parameters"]
    table = pd.read_csv(io.StringIO(printed["csv"]), index_col="parameter")
    pd.testing.assert_frame_equal(table, pd.DataFrame(intervals).T, check_names=False)
    assert f"{intervals['mass_1_source']['median']:.3f}" in printed["table"]

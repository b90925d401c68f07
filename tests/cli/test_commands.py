import csv
import io
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.faults import assert_same_store
from harness.samples import SEVEN_EVENTS, made_up_store, random_pairs, threaded_client, write_catalog
from lensscan.api.scan import default_store
from lensscan.cli import COMMANDS, main
from lensscan.cli.output import print_table
from lensscan.errors import InputError, whole_number
from lensscan.model_files.loading import load_model
from lensscan.pipeline.settings import ScanSettings

NAMES = ["=1+1", "a,b", "\x1b[31mred", "<b>", "e", "f"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    pairs = random_pairs(6, seed=0)
    pairs["status"][0, 1:4], pairs["log10_coherence"][0, 1:4] = [1, 2, 3], [np.inf, -np.inf, np.nan]
    return made_up_store(tmp_path_factory.mktemp("cli") / "store", pairs, tile_size=4, names=NAMES).location


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: lensscan {command}" in capsys.readouterr().out


def test_help_imports_no_heavy_library():
    code = "import sys, lensscan.cli; lensscan.cli.build_parser(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "pandas", "pydantic", "dask", "zarr", "rich"} & set(modules.split())


def test_rank_imports_neither_the_kernels_nor_dask_nor_the_models_tables(store):
    code = f"import sys, lensscan.cli; lensscan.cli.main(['rank', {store!r}]); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "log10_odds" in modules
    assert not {"numba", "dask", "xarray", "matplotlib", "rich", "lensscan.cache"} & set(modules.split())


def test_json_is_strict_and_agrees_with_csv(store, capsys):
    assert main(["rank", store, "--all", "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert {"Infinity", "-Infinity", None} < {row["log10_odds"] for row in rows}
    main(["rank", store, "--all", "--format", "csv"])
    lines = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert len(rows) == 15
    np.testing.assert_array_equal(
        [float(line["log10_odds"] or "nan") for line in lines],
        [np.nan if row["log10_odds"] is None else float(row["log10_odds"]) for row in rows],
    )


def test_names_stay_text(store, capsys):
    main(["events", store, "--format", "json"])
    assert [row["name"] for row in json.loads(capsys.readouterr().out)] == NAMES
    main(["events", store, "--format", "csv"])
    assert [row["name"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))][:2] == [
        "'=1+1",
        "a,b",
    ]
    main(["events", store])
    assert r"\x1b[31mred" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rank", "absent"], "absent: no lensscan store"),
        (["events", "."], "no lensscan store"),
        (["scan", "absent"], "absent: no such file"),
        (["scan", "demo", "--model", "absent"], "paper-model-a"),
        (["scan", "demo", "--network", "O9"], "O9"),
        (["scan", "demo", "--tile-size", "100000"], "tile size"),
        (["scan", "demo", "--dashboard", "here"], "HOST:PORT"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    output, message = capsys.readouterr()
    assert (output, message.count("\n")) == ("", 1)
    assert cause in message
    assert not any(tmp_path.iterdir())


def test_default_stores_differ_between_catalogs_and_models():
    default, paper = (ScanSettings(model=load_model(name)) for name in ("default", "paper-model-a"))
    assert default_store(["demo"], default) == "demo.zarr"
    assert default_store(["data/o3/catalog.csv"], default) == "o3.zarr"
    assert default_store(["data/o3/a.h5", "data/o3/b.h5"], paper) == "o3.paper-model-a.zarr"


def test_the_demo_marks_true_pairs_and_can_be_run_twice(tmp_path, monkeypatch, capsys):
    folder = write_catalog(
        tmp_path / "small", {name: SEVEN_EVENTS[name] for name in ("twin_b", "near", "twin_a")}
    )
    (tmp_path / "small" / "truth.csv").write_text("name,source\ntwin_a,0\ntwin_b,0\nnear,1\n")
    monkeypatch.setattr("lensscan.api.scan.demo_catalog", lambda client, progress: folder)
    monkeypatch.chdir(tmp_path)
    with threaded_client(default=True):
        assert main(["scan", "demo"]) == 0
        first = capsys.readouterr()
        assert main(["scan", "demo"]) == 0
    assert capsys.readouterr().out == first.out
    marks = {tuple(line.split()[:2]): line.split()[-1] for line in first.out.splitlines()[1:]}
    assert marks == {("twin_a", "twin_b"): "yes", ("twin_a", "near"): "no", ("twin_b", "near"): "no"}
    assert all(text in first.err for text in ("Dashboard: http://127.0.0.1:", "3/3", "demo.zarr"))


def test_termination_ends_any_command_as_an_interrupt(monkeypatch, capsys):
    monkeypatch.setattr("lensscan.cli.results.run_background", lambda _: signal.raise_signal(signal.SIGTERM))
    assert main(["background", "store"]) == 130
    assert "interrupted" in capsys.readouterr().err


@pytest.mark.parametrize("value", [0, 2.5, "3", True, None, np.inf, np.nan, 11])
def test_only_whole_numbers_in_range_are_taken(value):
    assert [whole_number("top", each, most=10) for each in (1, np.int64(2), 1e1)] == [1, 2, 10]
    with pytest.raises(InputError, match="give a whole number from 1 to 10"):
        whole_number("top", value, most=10)


def test_a_table_gives_logarithms_three_decimals_and_small_numbers_three_digits(capsys):
    print_table(pd.DataFrame({"log10_odds": [0.0089, -12.5], "probability": [0.0089, 0.5]}), "table")
    assert capsys.readouterr().out.split()[2:] == ["0.009", "8.90e-03", "-12.500", "0.500"]


def test_a_small_scan_needs_no_cluster_and_gives_a_clusters_values(tmp_path):
    catalog = write_catalog(
        tmp_path / "small", {name: SEVEN_EVENTS[name] for name in ("twin_b", "near", "twin_a")}
    )
    with threaded_client(workers=1) as client:
        lensscan.scan(catalog, output=tmp_path / "cluster", client=client, progress=False)
    code = "import sys, lensscan.cli; lensscan.cli.main(sys.argv[1:]); print(*sys.modules)"
    line = [sys.executable, "-c", code, "scan", catalog, "-o", tmp_path / "own"]
    words = set(subprocess.run(line, capture_output=True, text=True, check=True).stdout.split())
    assert {"twin_a", "log10_odds", "dask.threaded"} < words
    assert not {"distributed", "tornado", "pandas", "xarray", "zarr", "numba.np.linalg"} & words
    assert_same_store(tmp_path / "own", tmp_path / "cluster")

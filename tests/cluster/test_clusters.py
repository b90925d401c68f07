"""Clusters, S3 and the dashboard, within this process. benchmarks/scaling/clusters.py uses real processes."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from distributed import KilledWorker, LocalCluster, Security

import lensscan
from harness.faults import EVENTS, assert_same_store, first_rows
from harness.samples import cheap_scans, threaded_client, write_catalog
from harness.services import CLUSTER, certificates, s3_bucket
from lensscan.cli import main
from lensscan.cluster import ClusterError, submission, worker_check
from lensscan.cluster.client import Certificates, dask_client
from lensscan.cluster.remote import make_cluster
from lensscan.cluster.scheduling import Broadcast, run_tasks
from lensscan.store.lock import Lock, write_lock
from lensscan.store.storage import Files

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with cheap_scans(), threaded_client(workers=1) as client:
        yield client


def test_a_store_in_s3_is_grown_mended_and_locked(client, tmp_path):
    pytest.importorskip("moto.server")
    catalog = write_catalog(tmp_path / "catalog", {name: EVENTS[name] for name in "bcd"})
    options = {"client": client, "progress": False, "tile_size": 2}
    lensscan.scan(catalog, output=tmp_path / "local", **options)
    with s3_bucket() as bucket:
        store = f"{bucket}/scan.zarr"
        lensscan.scan(first_rows(catalog, 2), output=store, **options)
        Files(store).remove("status/c/0/0")
        assert np.isfinite(lensscan.scan(catalog, output=store, **options)["log10_odds"][0, 1])
        assert_same_store(store, tmp_path / "local")
        with write_lock(store), pytest.raises(lensscan.InputError, match="another lensscan is writing"):
            lensscan.scan(catalog, output=store, **options)
        Files(f"{bucket}/thesis").write("draft.tex", b"precious")
        with pytest.raises(lensscan.InputError, match="never overwritten"):
            lensscan.scan(catalog, output=f"{bucket}/thesis", overwrite=True, **options)
        with pytest.raises(OSError, match="s3://absent/scan: cannot be reached"):
            lensscan.scan(catalog, output="s3://absent/scan", **options)


@pytest.mark.skipif(shutil.which("openssl") is None, reason="no openssl")
def test_tls_admits_only_a_client_with_the_right_certificate(tmp_path, monkeypatch):
    monkeypatch.setattr("lensscan.cluster.remote._TIMEOUT", 1)
    authority, cert, key = certificates(tmp_path / "ours")
    _, *stranger = certificates(tmp_path / "theirs")
    security = Security(
        tls_ca_file=authority,
        tls_scheduler_cert=cert,
        tls_scheduler_key=key,
        tls_client_cert=cert,
        tls_client_key=key,
        require_encryption=True,
    )
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=0, security=security, protocol="tls://", **options) as cluster:
        address = cluster.scheduler_address
        with dask_client(scheduler=address, certificates=Certificates(authority, cert, key)) as client:
            assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.address) == address
        with pytest.raises(lensscan.InputError, match="needs a certificate"), dask_client(scheduler=address):
            pass
        for place, files in [(address, (authority, *stranger)), (address.replace("tls", "tcp"), ())]:
            with (
                pytest.raises(ClusterError, match="no connection"),
                dask_client(scheduler=place, certificates=Certificates(*files)),
            ):
                pass


def test_unfit_workers_are_named_before_work_starts(client, tmp_path, monkeypatch):
    with write_lock(str(tmp_path / "store")) as lock:
        worker_check.check_workers(client, lock, __file__)
        with pytest.raises(lensscan.InputError, match=r"tcp://127\.0\.0\.1:\d+: cannot read /absent"):
            worker_check.check_workers(client, lock, "/absent")
        with pytest.raises(lensscan.InputError, match="does not see the store"):
            worker_check.check_workers(client, Lock(str(tmp_path / "unmounted"), lock.path), None)
        monkeypatch.setattr(worker_check, "own_version", lambda: "99")
        with pytest.raises(lensscan.InputError, match=f"has lensscan {lensscan.__version__}, not 99"):
            worker_check.check_workers(client, lock, None)
    assert not any(tmp_path.iterdir())
    with pytest.raises(ClusterError, match="not 99"):  # one that joins later
        Broadcast("tables", "99").get()


def test_a_task_whose_workers_die_is_submitted_again_but_not_for_ever(client, monkeypatch):
    deaths, result = [submission.MAX_SUBMISSIONS - 1], submission.Future.result

    def after_deaths(future):
        assert future.key[0].startswith("abs-")
        deaths[0] -= 1
        if deaths[0] >= 0:
            raise KilledWorker(future.key, None, 3)
        return result(future)

    monkeypatch.setattr(submission.Future, "result", after_deaths)
    assert list(run_tasks(client, abs, [-2])) == [(-2, 2)]
    deaths[0] = submission.MAX_SUBMISSIONS
    with pytest.raises(ClusterError, match=r"died \(abs, -2\)"):
        list(run_tasks(client, abs, [-2]))


@pytest.mark.parametrize("system", ["slurm", "htcondor"])
def test_the_shipped_set_ups_ask_for_one_thread_a_process_and_tls(system, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cluster, jobs = make_cluster(str(CLUSTER / f"{system}.toml"), LOOPBACK)
    with cluster:
        script = cluster.job_script()
    assert jobs == tomllib.loads((CLUSTER / f"{system}.toml").read_text())["jobs"]
    assert all(text in script for text in ("tls://127.0.0.1:", "--nthreads 1 ", "--tls-key"))
    if system == "slurm":
        assert all(text in script for text in ("--cpus-per-task=16", "--nworkers 16", "-t 04:00:00"))
    else:  # the grammar of condor_submit: commands, arguments in its new syntax, and Queue at the end
        *lines, last = [line for line in script.splitlines()[1:] if line]
        commands = dict(line.split(" = ", 1) for line in lines)
        assert (last, commands["Executable"], commands["should_transfer_files"]) == ("Queue", "/bin/sh", "NO")
        assert re.fullmatch(r"\"-c '[^'\"]+'\"", commands["Arguments"])


@pytest.mark.parametrize(
    ("text", "status", "cause"),
    [
        ("system: slurm", 2, "not a UTF-8 TOML file"),
        ('system = "grid"', 2, "set system to one of slurm"),
        ('system = "slurm"\njobs = 0', 2, "set jobs"),
        ('system = "slurm"\njobs = 1\ncores = 1\nmemory = "1 GB"\ncolour = 1', 2, "colour"),
        ('system = "slurm"\njobs = 1\ncores = 1\nmemory = "1 GB"', 1, "cannot be submitted"),
    ],
)
def test_a_bad_cluster_file_is_explained(text, status, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dask_jobqueue.slurm.SLURMJob.submit_command", "false")
    Path("cluster.toml").write_text(f'{text}\nscheduler_options = {{host = "127.0.0.1"}}')
    assert main(["scan", "demo", "--cluster", "cluster.toml", "--dashboard", "off"]) == status
    assert cause in capsys.readouterr().err
    assert not Path("demo.zarr").exists()

"""Time an earlier release and this checkout side by side, from the command's start to its ranking.

    git worktree add ../release a12f1da
    python -m benchmarks.speed.release ../release FOLDER [JOB...]

Both run in this environment, each with caches of its own. Wall times need two idle cores. FOLDER keeps the
simulated catalogs and their stores. The exit status is 1 if a job takes over half of the release's time.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import lensscan
from harness.checks import DATA, check, failures

SIMULATED = {
    "o4": {"events": 5000, "samples": 10_000},
    "xg": {"events": 8000, "samples": 2000, "network": "XG", "seed": 8128},
}
JOBS = ("first", "later", *SIMULATED)
ROUNDS = 3  # of the later scan of real events, of which the quickest counts


def scan_seconds(checkout: Path, catalog: Path, scratch: Path) -> float:
    """Return the wall time of a checkout's scan into a new store, with the caches that `scratch` holds."""
    store = scratch / f"{catalog.name}.zarr"
    shutil.rmtree(store, ignore_errors=True)
    caches = {"LENSSCAN_CACHE": scratch / "tables", "NUMBA_CACHE_DIR": scratch / "kernels"}
    command = [sys.executable, "-m", "lensscan", "scan", catalog, "-o", store]
    start = time.perf_counter()
    done = subprocess.run(
        command,
        cwd=checkout,
        env=os.environ | caches | {"PYTHONPATH": checkout},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def job_seconds(job: str, checkout: Path, folder: Path, scratch: Path) -> float:
    """Return the wall time of one job. All but the first scan find their kernels compiled."""
    if job == "first":
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        return scan_seconds(checkout, DATA / "2-ogc", scratch)
    if job == "later":
        return min(scan_seconds(checkout, DATA / "2-ogc", scratch) for _ in range(ROUNDS))
    scan_seconds(checkout, simulated(folder / f"few-{job}", SIMULATED[job] | {"events": 8}), scratch)
    return scan_seconds(checkout, simulated(folder / job, SIMULATED[job]), scratch)


def simulated(folder: Path, options: dict) -> Path:
    """Return the folder of a simulated catalog, which is made if it is not there."""
    if not (folder / "catalog.csv").exists():
        lensscan.simulate(folder, lensed_fraction=0.01, progress=False, **options)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"any of {', '.join(JOBS)}")
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    checkouts = {"release": arguments.release.absolute(), "checkout": Path(lensscan.__file__).parents[1]}
    for name, checkout in checkouts.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        # An installation writes the bytecode too.
        subprocess.run([sys.executable, "-m", "compileall", "-q", checkout / "lensscan"], check=True)
    for job in arguments.jobs:
        old, new = (job_seconds(job, checkout, folder, folder / name) for name, checkout in checkouts.items())
        check(
            f"{job}: {new:.1f} s against the release's {old:.1f} s, a ratio of {new / old:.2f}",
            new <= old / 2,
        )


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))

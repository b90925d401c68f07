"""Compile or load a scan's kernels before its tasks need them.

Run as a program, this module compiles the pair kernels into the cache, as `head_start` has it do.
"""

import importlib
from collections.abc import Callable

import numpy as np

from lensscan.cluster.scheduling import Broadcast, Workers, run_tasks
from lensscan.model.posterior import Posterior
from lensscan.progress import Display
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import load_pair_kernel
from lensscan.statistics.summary import summarise_event


def use_fit_kernels(tables: Broadcast[PairTables]) -> None:
    """Fit made-up samples, which compiles the kernels of a fit or loads them."""
    spread = np.random.default_rng(0).uniform(0.9, 1.1, (8, 200))
    summarise_event(Posterior(*(spread * np.c_[[40, 30, 2000, 1, 0.5, 1, 0.1, 0.5]])), tables.get())


def use_pair_kernel(tables: Broadcast[PairTables]) -> None:
    """Compile the pair kernel, or load it."""
    load_pair_kernel()


def load_kernels(
    workers: Workers,
    use: Callable[[Broadcast[PairTables]], None],
    tables: Broadcast[PairTables],
    display: Display,
) -> None:
    """Call `use` in one task, so that the other tasks find its kernels in the cache."""
    with display.if_slow("Compiling kernels; this is done once."):
        list(run_tasks(workers, use, [tables]))


def load_for_alerts(tables: Broadcast[PairTables] | None) -> None:
    """Load on a worker the libraries and kernels that its first alert would otherwise wait for."""
    for library in ("astropy.io.fits", "astropy_healpix", "lalsimulation"):
        importlib.import_module(library)
    if tables is not None:
        use_fit_kernels(tables)
        load_pair_kernel(with_phases=True)


if __name__ == "__main__":
    load_pair_kernel(with_phases=True)

"""Define the commands `scan`, `fetch` and `simulate`, each of which calls the public function of its name."""

from __future__ import annotations

import argparse
import logging
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lensscan
from lensscan.cli import options
from lensscan.cli.options import add_cluster_options, cluster_choice
from lensscan.cli.output import print_table
from lensscan.cluster.client import asks_for_cluster, dask_client, dask_workers
from lensscan.reporting.tables import printable, strict_json
from lensscan.store.variables import BRIEF_COLUMNS

if TYPE_CHECKING:
    from lensscan.model.numerics import Array
    from lensscan.pipeline.run import Outcome


logger = logging.getLogger(__name__)

BEST_PAIRS = 10


def add_scan(subparsers: Any) -> None:
    """Add the command `scan` and its options to the parser."""
    summary = "compute every pair of a catalog, and print the ten best"
    parser = options.add_command(subparsers, "scan", run_scan, summary)
    parser.add_argument(
        "catalog",
        nargs="+",
        metavar="CATALOG",
        help="a folder of sample files, files, a manifest, a store, a release's name, or demo",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="STORE",
        help="the folder or s3:// URL to write, finish or grow (default: named after the catalog)",
    )
    options.add_model(parser, default=None, default_help="the one that the store holds, else default")
    options.add_network(parser, default_help="the store's, else that of each event's observing run")
    parser.add_argument("--no-phase", action="store_true", help="leave out the phase and the polarisation")
    parser.add_argument(
        "--run",
        dest="runs",
        action="append",
        metavar="RUN",
        help="take from a listed store only the events of this observing run; may be repeated",
    )
    parser.add_argument(
        "--catalog-size",
        type=options.positive_integer,
        metavar="N",
        help="the number of events that these were chosen from (default: the store's, else just these)",
    )
    parser.add_argument("--skip-bad", action="store_true", help="go on without bad files, and record them")
    options.add_overwrite(parser, "the scan that the store holds")
    parser.add_argument(
        "--update",
        action="store_true",
        help="refit events that have changed, and drop those no longer listed",
    )
    parser.add_argument(
        "--watch", action="store_true", help="stay, and take in each new file once it is whole"
    )
    parser.add_argument(
        "--tile-size",
        type=options.positive_integer,
        metavar="N",
        help="events along the side of one task's tile of pairs; changes no value (default: 128 to 1024)",
    )
    add_cluster_options(parser)


def run_scan(arguments: argparse.Namespace) -> None:
    """Scan the catalog, and print its best pairs. The cluster starts only once the input is accepted."""
    from lensscan.pipeline.head_start import head_start

    model = {} if arguments.model is None else {"model": arguments.model}  # a store may then keep its own
    cluster = cluster_choice(arguments)
    if arguments.scheduler is None and arguments.cluster is None:
        head_start("lensscan.api.scan", has_cluster=arguments.watch or asks_for_cluster(**cluster))
    client: Any = (dask_client if arguments.watch else dask_workers)(**cluster)
    lensscan.scan(
        arguments.catalog,
        output=arguments.output,
        network=arguments.network,
        phase=not arguments.no_phase,
        run=arguments.runs,
        catalog_size=arguments.catalog_size,
        skip_bad=arguments.skip_bad,
        overwrite=arguments.overwrite,
        update=arguments.update,
        watch=arguments.watch,
        tile_size=arguments.tile_size,
        dashboard=arguments.dashboard,
        client=client,
        progress=_InTerminal(with_json=arguments.watch and not sys.stdout.isatty()),
        **model,
    )


class _InTerminal:
    """The presenter that prints a scan's best pairs on standard output, and then each new event's partner."""

    def __init__(self, *, with_json: bool) -> None:
        self._with_json = with_json  # whether a line of JSON follows for each new or retracted event
        self.command = shlex.join(["lensscan", *sys.argv[1:]])
        self._is_first = True

    def show(self, outcome: Outcome, demo_folder: Path | None) -> None:
        from lensscan.api.scan import event_news, new_partners
        from lensscan.results.ranking import ranked_columns

        if self._is_first:
            ranked = ranked_columns(outcome.store, top=BEST_PAIRS)
            brief = {name: ranked[name] for name in BRIEF_COLUMNS}
            print_table(
                brief if demo_folder is None else with_truth(brief, demo_folder / "truth.csv"), "table"
            )
            if not len(brief["event_1"]) and outcome.store.n_events > 1:
                logger.info("Every pair was screened out. `lensscan rank STORE --all` lists them.")
        if outcome.new_events:
            heading, best = new_partners(outcome)
            print(f"\n{printable(heading)}")
            if not best.empty:
                print_table(best, "table")
        for news in event_news(outcome) if self._with_json else ():
            print(strict_json(news))
        sys.stdout.flush()
        self._is_first = False

    def result(self, location: str) -> None:
        """Return no dataset, so that the command need not import xarray."""


def with_truth(pairs: dict[str, Array], truth_file: Path) -> dict[str, Array]:
    """Return the pairs with a column that says whether their events are images of one simulated source."""
    import numpy as np
    import pandas as pd

    sources = pd.read_csv(truth_file, index_col="name")["source"]
    first, second = (sources.reindex(pairs[side]).to_numpy() for side in ("event_1", "event_2"))
    return pairs | {"truly_lensed": np.where(first == second, "yes", "no")}


def add_fetch(subparsers: Any) -> None:
    """Add the command `fetch` and its argument to the parser."""
    summary = "download a release's posterior samples into the cache, and print their folder"
    details = "Run it again to resume or to check the files. Then: lensscan scan RELEASE"
    parser = options.add_command(subparsers, "fetch", run_fetch, summary, details)
    parser.add_argument(
        "release", metavar="RELEASE", help="GWTC-1, GWTC-2, GWTC-2.1, GWTC-3, GWTC-4.0, GWTC-4.1 or GWTC-5.0"
    )


def run_fetch(arguments: argparse.Namespace) -> None:
    """Download the release, and print its folder."""
    print(lensscan.fetch(arguments.release))


def add_simulate(subparsers: Any) -> None:
    """Add the command `simulate` and its options to the parser."""
    summary = "write a mock catalog with known lensed pairs"
    details = "The folder gets posterior samples, a manifest (catalog.csv) and the true values (truth.csv)."
    parser = options.add_command(subparsers, "simulate", run_simulate, summary, details)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FOLDER",
        help="a new or empty folder, or one that an interrupted run left",
    )
    parser.add_argument(
        "--events",
        type=options.positive_integer,
        metavar="N",
        help="events, counting each image (default: as many, and as many lensed, as the model's rates give)",
    )
    parser.add_argument(
        "--lensed-fraction",
        type=float,
        metavar="F",
        help="fraction of the --events that are one of several images of a source (default: 0.1)",
    )
    parser.add_argument(
        "--samples",
        type=options.positive_integer,
        default=5_000,
        metavar="N",
        help="posterior samples of each event (default: %(default)s)",
    )
    parser.add_argument(
        "--network",
        default="O4",
        metavar="NAME|FILE",
        help="a name such as O4, O5 or ET, a network file, or runs as in O1,O2,O3 (default: %(default)s)",
    )
    parser.add_argument(
        "--days",
        type=float,
        metavar="D",
        help="observe in one window this long (default: the network's runs)",
    )
    options.add_model(parser)
    options.add_seed(parser)
    add_cluster_options(parser)


def run_simulate(arguments: argparse.Namespace) -> None:
    """Write the mock catalog, and log how many events and lensed pairs it has."""
    names = ("events", "lensed_fraction", "samples", "network", "days", "model", "seed", "dashboard")
    chosen = options.given(arguments, *names)
    client: Any = dask_workers(**cluster_choice(arguments))
    truth = lensscan.simulate(arguments.output, client=client, **chosen)
    logger.info(
        "Wrote %s. Events: %d, lensed pairs: %d, network: %s, model: %s, seed: %d.",
        arguments.output,
        len(truth),
        (truth["image"] - 1).sum(),
        arguments.network,
        arguments.model,
        arguments.seed,
    )

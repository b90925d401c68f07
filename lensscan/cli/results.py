"""The commands that print tables of a scan: `rank`, `events`, `background`, `rate` and `multiplets`."""

import argparse
import itertools
import logging
import re
import shutil
import sys
import textwrap
from typing import Any

import lensscan
from lensscan.cli import options
from lensscan.cli.output import deliver, print_record, print_table
from lensscan.cluster.client import dask_workers
from lensscan.reporting.tables import PAPER, printable

logger = logging.getLogger(__name__)


def add_rank(subparsers: Any) -> None:
    """Declare the options of `lensscan rank`."""
    summary = "print a scan's pairs, best first"
    parser = options.add_command(subparsers, "rank", run_rank, summary)
    options.add_store(parser)
    extent = parser.add_mutually_exclusive_group()
    extent.add_argument(
        "--top", type=options.positive_integer, metavar="N", help="the N best pairs (default: 20)"
    )
    extent.add_argument("--all", action="store_true", help="every pair, also those screened out")
    options.add_by(parser)
    only = parser.add_argument_group("which pairs")
    only.add_argument(
        "--event",
        action="append",
        metavar="EVENT",
        help="only this event's partners; given again, only the pairs among those events",
    )
    only.add_argument("--min-p-astro", type=float, metavar="P", help="the least p_astro of both events")
    only.add_argument("--min-delay", type=float, metavar="DAYS", help="the least time between them")
    only.add_argument("--max-delay", type=float, metavar="DAYS", help="the greatest time between them")
    only.add_argument(
        "--run",
        action="append",
        dest="runs",
        metavar="NAME",
        help="an observing run that holds both, as O3 or O4a",
    )
    other = parser.add_argument_group("under other models")
    other.add_argument(
        "--model",
        action="append",
        metavar="NAME|FILE",
        help="add the listed pairs' Bayes factors and odds under this model; may be repeated",
    )
    other.add_argument(
        "--population-draws",
        type=options.positive_integer,
        metavar="N",
        help="add their Bayes factors marginalised over N posterior draws of the model's `population`",
    )
    options.add_table_options(
        parser, f"; `{PAPER}` gives a journal's table, in LaTeX unless --format differs"
    )


def run_rank(arguments: argparse.Namespace) -> None:
    """Print or save the ranking, one part at a time so that its length does not matter."""
    keywords = options.given(arguments, "top", "by", "event", "min_p_astro", "min_delay", "max_delay")
    keywords |= options.given(arguments, "model", "population_draws")
    if arguments.all:
        keywords["top"] = None
    if arguments.columns == PAPER:
        keywords["columns"], arguments.columns = PAPER, None
        if arguments.format == "table" and arguments.output is None:
            arguments.format = "latex"
    parts = lensscan.rank(arguments.store, run=arguments.runs, iterator=True, **keywords)
    start = next(parts)
    # A narrow terminal keeps the Bayes factors that were asked for, beside the one that they differ from.
    asked = [name for name in start.columns if re.fullmatch("log10_bayes_factor_(?!error$).+", name)]
    first = [arguments.by, *asked, *["log10_bayes_factor"] * bool(asked)]
    deliver(itertools.chain([start], parts), arguments, first)


def add_events(subparsers: Any) -> None:
    """Declare the options of `lensscan events`."""
    summary = "print a scan's events, with their priors and flags"
    parser = options.add_command(subparsers, "events", run_events, summary)
    options.add_store(parser)
    options.add_table_options(parser)


def run_events(arguments: argparse.Namespace) -> None:
    """Print or save the table of events. In a terminal, the reasons for unused phases follow as text."""
    table = lensscan.events(arguments.store)
    deliver([table], arguments)
    is_whole_table = arguments.output is None and arguments.columns is None and arguments.format == "table"
    if is_whole_table and sys.stdout.isatty():  # a terminal has no room for the reasons as a column
        sys.stdout.flush()
        for reason, names in table.groupby("why_no_phase", sort=False)["name"]:
            if reason:
                subject = "Every event" if len(names) == len(table) > 1 else ", ".join(names)
                text = printable(f"{subject}: {reason}")
                logger.info("%s", textwrap.fill(text, shutil.get_terminal_size().columns))


def add_background(subparsers: Any) -> None:
    """Declare the options of `lensscan background`."""
    summary = "compare unlensed pairs, so that rank can give false-alarm probabilities"
    parser = options.add_command(subparsers, "background", run_background, summary)
    options.add_store(parser)
    parser.add_argument(
        "--simulated",
        action="store_true",
        help="use simulated events of the store's model (default: its own events, at random times)",
    )
    parser.add_argument(
        "--pairs",
        type=options.positive_integer,
        metavar="N",
        help="pairs to compare (default: 1,000 times the catalog's, within 1e5 to 5e6; 5e6 if simulated)",
    )
    options.add_seed(parser)
    options.add_overwrite(parser, "the store's background")
    options.add_format(parser)
    options.add_cluster_options(parser)


def run_background(arguments: argparse.Namespace) -> None:
    """Measure the background unless the store holds it, and print its thresholds."""
    client: Any = dask_workers(**options.cluster_choice(arguments))  # It starts only if there is work to do.
    keywords = options.given(arguments, "simulated", "pairs", "seed", "overwrite", "dashboard")
    print_table(lensscan.background(arguments.store, client=client, **keywords), arguments.format)


def add_rate(subparsers: Any) -> None:
    """Declare the options of `lensscan rate`."""
    summary = "print the number of lensed pairs for each event"
    details = "It leads with the 90 percent upper limit, or with the interval if the excess is significant."
    parser = options.add_command(subparsers, "rate", run_rate, summary, details)
    options.add_store(parser)
    options.add_format(parser)


def run_rate(arguments: argparse.Namespace) -> None:
    """Print the lensing rate. A table starts with what to quote, and CSV and JSON have one fixed order."""
    found = lensscan.rate(arguments.store).to_dict()
    if arguments.format not in ("csv", "json"):
        estimate = ["pairs_per_event_lower", "pairs_per_event_upper", "pairs_per_event"]
        rest = [name for name in found if name not in ("finding", *estimate)]
        order = [*estimate, *rest] if found["significant_excess"] else [*rest, *estimate]
        found = {name: found[name] for name in ("finding", *order)}
    print_record(found, arguments.format)


def add_multiplets(subparsers: Any) -> None:
    """Declare the options of `lensscan multiplets`."""
    summary = "print the triples and quads that grow from the best pairs"
    parser = options.add_command(subparsers, "multiplets", run_multiplets, summary)
    options.add_store(parser)
    parser.add_argument(
        "--pairs",
        type=options.positive_integer,
        metavar="N",
        help="start from the N best pairs by odds, and the N best by Bayes factor (default: 20)",
    )
    options.add_format(parser)


def run_multiplets(arguments: argparse.Namespace) -> None:
    """Search for triples and quads, and print them."""
    print_table(lensscan.multiplets(arguments.store, **options.given(arguments, "pairs")), arguments.format)

"""`lensscan background`: measure how loud unlensed pairs get, for the probabilities that `rank` prints."""

import argparse
import math
from typing import Any

from lensscan.cli import options
from lensscan.cli.cluster_options import add_cluster_options, cluster_choice
from lensscan.cli.output import print_table


def add_parser(subparsers: Any) -> None:
    summary = "compare unlensed pairs, so that rank can give false-alarm probabilities"
    parser = subparsers.add_parser("background", help=summary, description=f"{summary.capitalize()}.")
    options.add_store(parser)
    parser.add_argument(
        "--simulated",
        action="store_true",
        help="use simulated events of the store's model (default: its own events, at random times)",
    )
    parser.add_argument(
        "--pairs",
        type=_count,
        metavar="N",
        help="pairs to compare (default: 1,000 times the catalog's, within 1e5 to 5e6; 5e6 if simulated)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace the store's background")
    options.add_format(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lensscan.workflows.background import Request, make_background

    request = Request(arguments.simulated, arguments.pairs, arguments.seed, arguments.overwrite)
    print_table(make_background(arguments.store, request, cluster_choice(arguments)), arguments.format)


def _count(text: str) -> int:
    """An argparse type that also takes 1e7."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 5000000 or 5e6")
    return int(number)

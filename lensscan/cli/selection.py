"""lensscan selection: the detected shares of unlensed and lensed sources."""

from __future__ import annotations

import argparse

from lensscan.cli.options import add_format, add_model, add_network
from lensscan.cli.output import print_record


def add_parser(subparsers: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = subparsers.add_parser(
        "selection",
        help="print the selection functions alpha and beta",
        description="Print the shares of a model's sources that a network detects: alpha for unrelated "
        "events and beta for both images of a lensed pair, with their Monte Carlo errors.",
    )
    add_model(parser)
    add_network(parser, default="O4")
    add_format(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lensscan.workflows.selection import selection

    print_record(selection(model=arguments.model, network=arguments.network).to_dict(), arguments.format)

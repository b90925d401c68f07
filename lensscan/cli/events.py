"""`lensscan events`: print what a scan found and assumed for each event."""

import argparse
from typing import Any

from lensscan.cli import options
from lensscan.cli.output import print_table


def add_parser(subparsers: Any) -> None:
    summary = "print a scan's events, with their priors and flags"
    parser = subparsers.add_parser("events", help=summary, description=f"{summary.capitalize()}.")
    options.add_store(parser)
    options.add_format(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lensscan.scan.results.dataset import events

    print_table(events(arguments.store), arguments.format)

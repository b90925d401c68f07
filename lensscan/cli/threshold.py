"""lensscan threshold: fit the detection threshold to a search's injections."""

from __future__ import annotations

import argparse
import logging

from lensscan.cli.options import add_format, add_model, add_network
from lensscan.cli.output import print_record

logger = logging.getLogger(__name__)


def add_parser(subparsers: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = subparsers.add_parser(
        "threshold",
        help="fit the detection threshold to an LVK injection file",
        description="Find the network SNR threshold at which a model detects the same share of its sources "
        "as a search did of its injections, and print the ratio of the two in bins of primary mass.",
    )
    parser.add_argument("file", metavar="FILE", help="LVK sensitivity injections, in HDF5")
    add_model(parser)
    add_network(parser, default_help="the runs that hold the injections; O3 if the file has no times")
    add_format(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lensscan.workflows.threshold import threshold

    record = threshold(arguments.file, model=arguments.model, network=arguments.network)
    print_record(record, arguments.format)
    logger.info(
        "To use it, put snr_threshold = %.2f under [detection] in a model file.", record["snr_threshold"]
    )

"""lensscan simulate: a mock catalog with known lensed pairs."""

from __future__ import annotations

import argparse
import logging

from lensscan.cli.options import add_model, add_network, add_workers, positive_integer

logger = logging.getLogger(__name__)


def add_parser(subparsers: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="write a mock catalog with known lensed pairs",
        description="Draw detected events from a model, some of them in lensed pairs. Write their posterior "
        "samples, a manifest for `lensscan scan` (catalog.csv) and their true values (truth.csv).",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="a new or empty folder")
    parser.add_argument(
        "--events", required=True, type=positive_integer, metavar="N", help="events, counting each image"
    )
    parser.add_argument(
        "--lensed-fraction",
        type=float,
        default=0.1,
        metavar="F",
        help="share of the events that belong to lensed pairs (default: %(default)s)",
    )
    parser.add_argument(
        "--samples",
        type=positive_integer,
        default=5_000,
        metavar="N",
        help="posterior samples of each event (default: %(default)s)",
    )
    add_network(parser, default="O4")
    add_model(parser)
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="fixes every file (default: %(default)s)"
    )
    add_workers(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lensscan.simulate.catalog import simulate

    truth = simulate(
        arguments.output,
        events=arguments.events,
        lensed_fraction=arguments.lensed_fraction,
        samples=arguments.samples,
        network=arguments.network,
        model=arguments.model,
        seed=arguments.seed,
        workers=arguments.workers,
        progress=True,
    )
    logger.info(
        "Wrote %s. Events: %d, lensed pairs: %d, network: %s, model: %s, seed: %d.",
        arguments.output,
        len(truth),
        (truth["image"] == 2).sum(),
        arguments.network,
        arguments.model,
        arguments.seed,
    )

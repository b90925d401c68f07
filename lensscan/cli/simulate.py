"""lensscan simulate: a mock catalog with known lensed pairs."""

from __future__ import annotations

import argparse
import logging

from lensscan.cli.options import add_model, add_workers, positive_integer

logger = logging.getLogger(__name__)


def add_parser(subparsers: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="write a mock catalog with known lensed pairs",
        description="Draw detected events from a model, some of them lensed images. Write their posterior "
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
        help="share of the events that are one of several images of a source (default: %(default)s)",
    )
    parser.add_argument(
        "--samples",
        type=positive_integer,
        default=5_000,
        metavar="N",
        help="posterior samples of each event (default: %(default)s)",
    )
    parser.add_argument(
        "--network",
        default="O4",
        metavar="NAME",
        help="O1, O2, O3, O4, O5, XG, early or design, or several runs as in O1,O2,O3 (default: %(default)s)",
    )
    parser.add_argument(
        "--days",
        type=float,
        metavar="D",
        help="observe in one window this long (default: the network's runs)",
    )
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
        days=arguments.days,
        model=arguments.model,
        seed=arguments.seed,
        workers=arguments.workers,
    )
    logger.info(
        "Wrote %s. Events: %d, lensed pairs: %d, network: %s, model: %s, seed: %d.",
        arguments.output,
        len(truth),
        (truth["image"] - 1).sum(),
        arguments.network,
        arguments.model,
        arguments.seed,
    )

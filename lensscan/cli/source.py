"""`lensscan source`: infer the source of one to four lensed images."""

import argparse
import logging
from typing import Any

from lensscan.cli import options
from lensscan.cli.output import print_table

logger = logging.getLogger(__name__)


def add_parser(subparsers: Any) -> None:
    summary = "infer the source of one to four events, taken as its lensed images"
    parser = subparsers.add_parser("source", help=summary, description=f"{summary.capitalize()}.")
    options.add_store(parser)
    parser.add_argument(
        "events", nargs="+", metavar="EVENT", help="a name in any case, its start, or a published name"
    )
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", help="for samples, plots and the sky map (default: only print)"
    )
    parser.add_argument(
        "--samples", type=options.positive_integer, metavar="N", help="samples to draw (default: 10000)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier run")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from lensscan.report.source import DEFAULT_SAMPLES, FILES, intervals, source

    samples = source(
        arguments.store,
        *arguments.events,
        output=arguments.output,
        samples=arguments.samples or DEFAULT_SAMPLES,
        seed=arguments.seed,
        overwrite=arguments.overwrite,
    )
    alone = samples.attrs["sky_area_90_alone"]
    areas = [(str(image), *entry) for image, entry in enumerate(alone.items(), start=1)]
    areas.append(("all", "together" if len(alone) > 1 else "if lensed", samples.attrs["sky_area_90"]))
    print_table(pd.DataFrame(areas, columns=["image", "event", "sky_area_90_deg2"]), "table")
    print()
    print_table(intervals(samples).reset_index(), "table")
    logger.info(
        "Model: %s. About %.0f independent samples. Masses are in Msun, and distances in Mpc.",
        samples.attrs["model"]["name"],
        samples.attrs["effective_samples"],
    )
    if arguments.output is not None:
        logger.info("Wrote to %s: %s", arguments.output, ", ".join(FILES))

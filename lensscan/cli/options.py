"""Options that several commands share."""

import argparse

from lensscan.cli.output import FORMATS


def positive_integer(text: str) -> int:
    """An argparse type."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        default="default",
        metavar="NAME|FILE",
        help="default, galaxy, paper-model-a, paper-log-uniform, or a TOML file (default: %(default)s)",
    )


def add_network(
    parser: argparse.ArgumentParser, *, default: str | None = None, default_help: str = "%(default)s"
) -> None:
    parser.add_argument(
        "--network",
        default=default,
        metavar="NAME",
        help=f"detector network: O1, O2, O3, O4, O5, XG, early or design (default: {default_help})",
    )


def add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="table", help="(default: %(default)s)")


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers",
        type=positive_integer,
        metavar="N",
        help="worker processes to start (default: one for each core)",
    )


def add_store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="the Zarr store that `lensscan scan` wrote")

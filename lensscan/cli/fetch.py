"""`lensscan fetch`: download a release's samples into the cache."""

import argparse
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fetch",
        help="download a release's posterior samples",
        description="Download a release's samples into the cache (LENSSCAN_CACHE, if set) and print "
        "their folder. Run it again to resume or to check the files. Then: lensscan scan RELEASE",
    )
    parser.add_argument(
        "release", metavar="RELEASE", help="GWTC-1, GWTC-2, GWTC-2.1, GWTC-3, GWTC-4.0, GWTC-4.1 or GWTC-5.0"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lensscan.catalog.download import fetch

    print(fetch(arguments.release))

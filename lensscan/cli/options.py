"""The parser, with its suggestions and shell completion, and the options that several commands have."""

import argparse
import os
import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any, NoReturn

from lensscan.cli.output import FORMATS
from lensscan.cluster.client import DEFAULT_DASHBOARD, Certificates, cluster_keywords
from lensscan.errors import InputError, whole_number
from lensscan.store.variables import RANKING_COLUMNS

_EVENT_ARGUMENTS = ("event", "pair", "events")


class Parser(argparse.ArgumentParser):
    """A parser that suggests the nearest known word for a mistyped command, option or choice."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, and refuse unknown ones here, where the command's own options are known."""
        namespace, unknown = super().parse_known_args(args, namespace)
        if unknown:
            options = [option for action in self._actions for option in action.option_strings]
            typed = next((word.partition("=")[0] for word in unknown if word.startswith("-")), None)
            guess = "" if typed is None else _suggestion(typed, options)
            self.error(f"unrecognized arguments: {' '.join(unknown)}{guess}")
        return namespace, unknown

    def error(self, message: str) -> NoReturn:
        """Print the message, with a suggestion if it is about an invalid choice, and exit with status 2."""
        if choice := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)$", message):
            message += _suggestion(choice[1], choice[2].replace("'", "").split(", "))
        super().error(message)


def _suggestion(typed: str, known: Iterable[str]) -> str:
    """Return ". Did you mean X?" or "". Dashes and log10_ are ignored, as they make all words alike."""
    stems = {word.lstrip("-").removeprefix("log10_"): word for word in known}
    near = get_close_matches(typed.lstrip("-").removeprefix("log10_").lower(), stems, n=1)
    return f". Did you mean {stems[near[0]]}?" if near else ""


def complete(parser: argparse.ArgumentParser) -> None:
    """Give the completions and exit if a shell asks for them, and otherwise do nothing."""
    if "_ARGCOMPLETE" in os.environ:
        import argcomplete

        argcomplete.autocomplete(parser, default_completer=_completions)  # type: ignore[arg-type]


def _completions(action: argparse.Action, parsed_args: argparse.Namespace, **context: Any) -> list[str]:
    """Return the names of the store's events where an event is wanted, and otherwise those of files."""
    from argcomplete.completers import FilesCompleter

    if action.dest not in _EVENT_ARGUMENTS or getattr(parsed_args, "store", None) is None:
        return FilesCompleter()(**context)
    from lensscan.store.reading import ScanStore

    try:
        return [name for name in ScanStore(parsed_args.store).read("name") if name.isprintable()]
    except (InputError, OSError):
        return []


def add_command(
    subparsers: Any, name: str, run: Callable[[argparse.Namespace], None], summary: str, details: str = ""
) -> argparse.ArgumentParser:
    """Add a command that calls `run`, and return its parser. `details` follows `summary` in its help."""
    description = f"{summary[0].upper()}{summary[1:]}. {details}".rstrip()
    parser = subparsers.add_parser(name, help=summary, description=description)
    parser.set_defaults(run=run)
    return parser


def positive_integer(text: str) -> int:
    """Return the whole number of at least 1 that an option states, which may be written as 1e6."""
    try:
        return whole_number("", float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1") from None


def add_model(
    parser: argparse.ArgumentParser, *, default: str | None = "default", default_help: str = "%(default)s"
) -> None:
    """Add --model. `default_help` says in the help what happens without it."""
    parser.add_argument(
        "--model",
        default=default,
        metavar="NAME|FILE",
        help="default, galaxy, bns, nsbh, paper-model-a, paper-log-uniform, or a TOML file "
        f"(default: {default_help})",
    )


def add_network(
    parser: argparse.ArgumentParser, *, default: str | None = None, default_help: str = "%(default)s"
) -> None:
    """Add --network. `default_help` says in the help what happens without it."""
    parser.add_argument(
        "--network",
        default=default,
        metavar="NAME|FILE",
        help="detector network: O1, O2, O3, O4, O4a, O4b, O4c, O5, XG, ET, CE, early, design, or a TOML file "
        f"(default: {default_help})",
    )


def add_format(parser: argparse.ArgumentParser) -> None:
    """Add --format, which chooses between aligned text, CSV, JSON and LaTeX."""
    parser.add_argument(
        "--format", choices=FORMATS, default="table", help="of the output (default: %(default)s)"
    )


def add_table_options(parser: argparse.ArgumentParser, more_help: str = "") -> None:
    """Add --columns, --format, --output and --overwrite, which `output.deliver` reads.

    `more_help` continues the help of --columns.
    """
    parser.add_argument(
        "--columns",
        metavar="A,B,...",
        help=f"the columns to give (default: all, or in a terminal the main ones that fit){more_help}",
    )
    add_format(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a .csv, .parquet, .tex, .json or .txt file to write instead"
    )
    add_overwrite(parser, "the file if it exists")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of these options that have a value, so that the public function's defaults serve."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def add_by(parser: argparse._ActionsContainer) -> None:
    """Add --by, the column that pairs are ranked by."""
    parser.add_argument(
        "--by",
        default="log10_odds",
        choices=RANKING_COLUMNS,
        metavar="COLUMN",
        help="what to rank by: %(choices)s (default: %(default)s)",
    )


def add_store(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument STORE."""
    parser.add_argument("store", metavar="STORE", help="the Zarr store that `lensscan scan` wrote")


def add_seed(parser: argparse.ArgumentParser) -> None:
    """Add --seed, which defaults to 0."""
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="fixes the random draws (default: 0)"
    )


def add_overwrite(parser: argparse.ArgumentParser, what: str) -> None:
    """Add --overwrite, whose help says that it replaces `what`."""
    parser.add_argument("--overwrite", action="store_true", help=f"replace {what}")


def add_events(parser: argparse.ArgumentParser) -> None:
    """Add the positional arguments that name one to four events of the store."""
    parser.add_argument(
        "events",
        nargs="+",
        metavar="EVENT",
        help="one to four: a name in any case, its start, or a published name",
    )


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose where Dask tasks run, which `cluster_choice` reads."""
    group = parser.add_argument_group("where the work runs")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument(
        "--workers",
        type=positive_integer,
        metavar="N",
        help="worker processes to start (default: one for each core, once there is enough work)",
    )
    choice.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running Dask scheduler, or its --scheduler-file (.json)"
    )
    choice.add_argument("--cluster", metavar="FILE", help="a TOML file that describes batch jobs to submit")
    for option, what in {"ca-file": "authority's certificate", "cert": "certificate", "key": "key"}.items():
        group.add_argument(f"--tls-{option}", metavar="FILE", help=f"the {what}, for a tls:// scheduler")
    group.add_argument(
        "--dashboard",
        default=DEFAULT_DASHBOARD,
        metavar="ADDRESS",
        help="PORT or HOST:PORT of the Dask dashboard, or off (default: %(default)s, if workers start)",
    )


def cluster_choice(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `dask_client` that the cluster options ask for."""
    certificates = Certificates(arguments.tls_ca_file, arguments.tls_cert, arguments.tls_key)
    return cluster_keywords(
        arguments.workers,
        arguments.dashboard,
        scheduler=arguments.scheduler,
        cluster=arguments.cluster,
        certificates=certificates,
    )

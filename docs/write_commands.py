"""Write commands.md from the command's own parser."""

import argparse
import re
from pathlib import Path

from lensscan.cli import build_parser

PAGE = Path(__file__).with_name("commands.md")
INTRODUCTION = """# Command reference

`make reference` generates this page from the parser. [Conventions](usage.md) hold for every command.
"""


def _values(action: argparse.Action) -> str:
    """Return the placeholders of an argument's values, one for each that it takes."""
    value = "|".join(action.choices) if action.choices and not action.metavar else action.metavar or ""
    if isinstance(action.nargs, int):
        return " ".join([value] * action.nargs)
    return f"{value}..." if action.nargs == "+" else value


def _section(name: str, parser: argparse.ArgumentParser) -> str:
    lines = [f"## {name}", "", parser.description, "", "| Argument | Meaning |", "|---|---|"]
    for action in parser._actions:
        if action.dest == "help":
            continue
        form = f"{', '.join(action.option_strings)} {_values(action)}".strip()
        meaning = action.help or ""
        meaning %= {"default": action.default, "choices": ", ".join(action.choices or ())}
        meaning = re.sub(r"(?<![`\w])--[\w-]+", r"`\g<0>`", meaning)
        meaning += " (required)" if action.required and action.option_strings else ""
        cells = [cell.replace("|", "\\|") for cell in (f"`{form}`", meaning.strip())]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def commands() -> dict[str, argparse.ArgumentParser]:
    return next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)).choices


def page() -> str:
    return "\n".join([INTRODUCTION, *(_section(*command) for command in commands().items())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

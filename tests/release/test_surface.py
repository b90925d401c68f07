"""What programs rely on. Run this file to add new lines to surface.txt; none may ever go."""

import inspect
from pathlib import Path
from typing import get_args

import lensscan
from docs.write_commands import commands
from lensscan.model.definition import BUILTIN_MODELS, Model
from lensscan.model.networks import NETWORK_NAMES
from lensscan.model.section import Section
from lensscan.scan.store.variables import VARIABLES
from lensscan.statistics.status import Status

PINNED = Path(__file__).with_name("surface.txt")


def python_surface():
    for name in lensscan.__all__:
        yield f"python {name}"
        if name == "InputError":
            continue
        for place, parameter in enumerate(inspect.signature(getattr(lensscan, name)).parameters.values()):
            kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"place {place}"
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            star = "*" * (parameter.kind is parameter.VAR_POSITIONAL)
            yield f"python {name}: {star}{parameter.name}{default} ({kind})"


def command_surface():
    for name, parser in commands().items():
        for action in parser._actions:
            if action.dest != "help":
                for form in action.option_strings or [action.metavar]:
                    yield f"command {name} {form}{' (required)' if action.required else ''}"


def model_keys(section, path):
    kinds = get_args(section.model_fields["kind"].annotation) if "kind" in section.model_fields else ()
    path += "".join(f"[{kind}]" for kind in kinds)
    for key, field in section.model_fields.items():
        yield f"{path}.{key}"
        for choice in get_args(field.annotation) or [field.annotation]:
            if isinstance(choice, type) and issubclass(choice, Section):
                yield from model_keys(choice, f"{path}.{key}")


def surface():
    return {
        *python_surface(),
        *command_surface(),
        *model_keys(Model, "key model"),
        *(f"model {name}" for name in BUILTIN_MODELS),
        *(f"network {name}" for name in NETWORK_NAMES),
        *(f"status {status.value} {status.name.lower()}" for status in Status),
        *(f"variable {each.name} over ({', '.join(each.dimensions)})" for each in VARIABLES),
    }


def pinned():
    return set(PINNED.read_text().splitlines())


def test_nothing_public_is_lost_or_changed():
    assert sorted(pinned() - surface()) == []


def test_everything_public_is_pinned():
    assert sorted(surface() - pinned()) == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | surface())))

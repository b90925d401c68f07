"""Checks that every kind of input shares: whole numbers, and TOML files."""

import math
import tomllib
from numbers import Real
from pathlib import Path
from typing import Any

from lensscan.errors import InputError


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """The value as an int, which may be written as 1e6."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and math.isfinite(value) and value % 1 == 0):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}: give a whole number {span}.")
    return int(value)


def read_toml(path: Path, remedy: str) -> dict[str, Any]:
    """`remedy` is for a file that cannot be opened."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}). {remedy}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not a UTF-8 TOML file ({error}). Correct it and run again.") from None

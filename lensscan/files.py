"""Where lensscan keeps its files, how it writes them safely, and the digests that identify their contents.

The command line's parser imports this module, so it imports no numerical library.
"""

import hashlib
import json
import os
import re
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import platformdirs

from lensscan.errors import InputError

PARTIAL = ".partial"  # ends the name of a file that is still being written
_PACKAGE = Path(__file__).parent
# A docstring, a string (the only one that is kept) or a comment.
_PROSE = re.compile(r'""".*?"""|("(?:\\.|[^"\\\n])*"|\'(?:\\.|[^\'\\\n])*\')|#[^\n]*', re.DOTALL)
_IMPORT = re.compile(r"^ *from lensscan\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def catalogs_folder() -> Path:
    """Return the folder of observing runs and release manifests: in a wheel, or beside the package."""
    installed = _PACKAGE / "catalogs"
    return installed if installed.is_dir() else _PACKAGE.parent / "catalogs"


def cache_folder() -> Path:
    """Return the folder for results that can be made again: LENSSCAN_CACHE, or else the user's cache."""
    return Path(os.environ.get("LENSSCAN_CACHE") or platformdirs.user_cache_dir("lensscan"))


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Raise an InputError if `path` may not be written. Call this before the work that would be lost."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: exists and is not a plain file. Choose another name with -o.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists. Choose another place with -o, or replace it with --overwrite.")
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{path}: {nearest} is not a folder that you may write. Choose another with -o.")


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yield a path to write, which becomes `path` if the block succeeds. No reader sees half a file."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[list[Path]]:
    """Yield paths to write, which become these files of `folder` once all are written.

    The drafts have the final names, for libraries that choose a format by the suffix.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".lensscan-", dir=folder) as drafts:
        yield [Path(drafts, name) for name in names]
        for name in names:
            Path(drafts, name).replace(folder / name)


def read_arrays(file: Path | BinaryIO) -> dict[str, Any]:
    """Return the arrays of a NumPy archive by name, after verifying its checksums. Pickles are refused."""
    import numpy as np

    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # The checksum is verified at the end. With a damaged shape, NumPy stops short.
    return arrays


def digest(*parts: bytes | memoryview | str) -> str:
    """Return the SHA-256 of the joined parts in hexadecimal. Stores keep these as keys, so it is fixed."""
    running = hashlib.sha256()
    for part in parts:
        running.update(part.encode() if isinstance(part, str) else part)
    return running.hexdigest()


def json_digest(content: Any, *parts: bytes | str) -> str:
    """Return the `digest` of `content` as JSON with sorted keys, followed by any further parts."""
    return digest(json.dumps(content, sort_keys=True), *parts)


def file_digest(path: Path | str, algorithm: str = "sha256") -> str:
    """Return a file's checksum in hexadecimal."""
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()


def module_sources(*modules: str) -> list[str]:
    """Return the source text of these modules of lensscan, and of all that they import from it."""
    found: dict[str, str] = {}
    waiting = [name.removeprefix("lensscan.") for name in modules]
    while waiting:
        name = waiting.pop()
        path = _PACKAGE / f"{name.replace('.', '/')}.py"
        if name not in found and path.is_file():
            found[name] = path.read_text(encoding="utf-8")
            waiting += _imported_modules(found[name])
    return [found[name] for name in sorted(found)]


def code_digest(sources: Iterable[str]) -> str:
    """Return a digest that changes with any statement, but not with docstrings, comments or blank lines."""
    return digest("\n".join(filter(None, map(_statements, sources))))


@cache
def _imported_modules(source: str) -> tuple[str, ...]:
    """Return the modules of lensscan that a source may import. An imported name may itself be a module."""
    return tuple(
        module
        for origin, names in _IMPORT.findall(source)
        for module in (origin, *(f"{origin}.{word}" for word in re.findall(r"\b[a-z_]+\b", names)))
    )


@cache
def _statements(source: str) -> str:
    return "\n".join(filter(None, map(str.rstrip, _PROSE.sub(r"\1", source).split("\n"))))

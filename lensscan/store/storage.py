"""Read and write a store's bytes in a folder or in an S3 bucket, so that the rest need not know which."""

import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lensscan.errors import InputError
from lensscan.files import PARTIAL, replacing_file

# These folders of a store are not arrays, and exist only while a scan is unfinished.
LOCKS = "locks"
JOURNAL = "fits"
JOINT = "joint"  # the folder of the joint analyses, which holds no Zarr arrays either

DROPPED = "dropped"  # the folder with the events that last left the store, as a store of their own
METADATA = "zarr.json"  # the file that describes the root, and each array and group

_S3 = "s3://"
_KEYS_PER_DELETION = 1000  # the most that S3 takes in one request


def locate(location: str | Path) -> str:
    """Return the store's absolute path or its s3:// URL, which workers in another folder can use too."""
    text = str(location)
    if is_remote(text):
        if not text.removeprefix(_S3).strip("/").partition("/")[2]:
            raise InputError(f"{text}: give the bucket and a name within it, as in s3://BUCKET/scan.zarr.")
        return text.rstrip("/")
    if "://" in text:
        raise InputError(f"{text}: a store is a folder or an s3:// URL.")
    return str(Path(location).expanduser().resolve())


def is_remote(location: str) -> bool:
    """Return whether the store is in S3."""
    return location.startswith(_S3)


def is_within(path: str) -> bool:
    """Return whether a path stays within the store. It comes from metadata that anyone may have written."""
    return {"", ".", ".."}.isdisjoint(path.replace("\\", "/").split("/"))


@contextmanager
def storage_errors(location: str) -> Iterator[None]:
    """Turn a failure to reach S3 into an OSError that names the store. botocore's errors are not OSErrors."""
    try:
        yield
    except Exception as error:
        if is_remote(location) and (isinstance(error, OSError) or "botocore" in type(error).__module__):
            raise OSError(
                f"{location}: cannot be reached ({error}). Check the bucket, credentials and endpoint."
            ) from error
        raise


class Files:
    """The files of a store, each named by its path within the store."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._storage = _Bucket(location) if is_remote(location) else _Folder(location)

    def read(self, path: str) -> bytes | None:
        """Return a file's content, or None if it does not exist."""
        try:
            return self._storage.read(path)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None

    def write(self, path: str, content: bytes) -> None:
        """Write a file so that no reader sees only a part of it, and a power cut does not undo it."""
        self._storage.write(path, content)

    def names(self, folder: str = "") -> list[str]:
        """Return the sorted names within a folder, without the files that are still being written."""
        return sorted({name for name in self._storage.names(folder) if name and not _is_half_written(name)})

    def remove(self, path: str) -> None:
        """Remove a file if it exists."""
        with suppress(FileNotFoundError, NotADirectoryError):
            self._storage.remove(path)

    def remove_all(self, paths: Sequence[str]) -> None:
        """Remove those of these files that exist, and the folders that they leave empty."""
        self._storage.remove_all(paths)

    def remove_tree(self, path: str) -> None:
        """Remove a folder with all that is in it, or a file."""
        folder, _, name = path.rpartition("/")
        self.remove_matching(folder, name.__eq__)

    def remove_matching(self, folder: str, is_unwanted: Callable[[str], object]) -> None:
        """Remove those files and whole folders within a folder for whose names `is_unwanted` is true."""
        self._storage.remove_matching(folder, is_unwanted)

    def remove_if_empty(self, folder: str = "") -> None:
        """Remove a folder, by default the store's own, if it holds nothing. S3 has no empty folders."""
        if not is_remote(self._location):
            with suppress(OSError):
                Path(self._location, folder).rmdir()

    def remove_half_written(self) -> None:
        """Remove the partial files that killed writers left behind. S3 keeps no such files."""
        if not is_remote(self._location):
            for folder, _, names in os.walk(self._location):
                for name in names:
                    if name.endswith(PARTIAL) and _is_half_written(name):
                        Path(folder, name).unlink(missing_ok=True)


def _is_half_written(name: str) -> bool:
    return re.search(rf"\.[0-9a-f]{{32}}\{PARTIAL}$", name) is not None


class _Folder:
    """A store on a disk."""

    def __init__(self, location: str) -> None:
        self._root = location

    def read(self, path: str) -> bytes:
        with open(f"{self._root}/{path}", "rb", buffering=0) as file:  # noqa: PTH123
            return file.readall()

    def write(self, path: str, content: bytes) -> None:
        _write_durably(Path(self._root, path), content)

    def names(self, folder: str) -> list[str]:
        try:
            return os.listdir(f"{self._root}/{folder}")  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove(self, path: str) -> None:
        target = Path(self._root, path)
        if target.is_dir() and not target.is_symlink():
            shutil.rmtree(target)
        else:
            target.unlink(missing_ok=True)

    def remove_all(self, paths: Sequence[str]) -> None:
        for path in map(Path, paths):
            with suppress(FileNotFoundError, NotADirectoryError):
                Path(self._root, path).unlink()
            with suppress(OSError):
                for folder in path.parents[:-1]:
                    Path(self._root, folder).rmdir()

    def remove_matching(self, folder: str, is_unwanted: Callable[[str], object]) -> None:
        for name in filter(is_unwanted, self.names(folder)):
            self.remove(str(Path(folder, name)))


class _Bucket:
    """A store in S3, where a folder is only the common beginning of some objects' keys."""

    def __init__(self, location: str) -> None:
        try:
            import s3fs
        except ImportError as error:
            raise InputError(f"{location}: S3 needs s3fs. Install lensscan with its s3 extra.") from error
        # A cached listing would hide what other processes have written since. To read in several parts at
        # once, s3fs would first ask for each object's size, which doubles the requests.
        self._s3 = s3fs.S3FileSystem(use_listings_cache=False, max_concurrency=1)
        self._location = location
        self._bucket, _, self._root = location.removeprefix(_S3).lstrip("/").partition("/")

    def read(self, path: str) -> bytes:
        return bytes(self._s3.cat_file(f"{self._location}/{path}"))

    def write(self, path: str, content: bytes) -> None:
        self._s3.pipe_file(f"{self._location}/{path}", content)

    def names(self, folder: str) -> list[str]:
        prefix = self._prefix(folder)
        return [key.removeprefix(prefix).rstrip("/") for key in self._keys(prefix, Delimiter="/")]

    def remove(self, path: str) -> None:
        self._s3.rm_file(f"{self._location}/{path}")

    def remove_matching(self, folder: str, is_unwanted: Callable[[str], object]) -> None:
        prefix, keys = self._prefix(folder), []
        for key in self._keys(prefix, Delimiter="/"):
            if is_unwanted(key.removeprefix(prefix).rstrip("/")):
                keys += self._keys(key) if key.endswith("/") else [key]
        self._delete(keys)

    def remove_all(self, paths: Sequence[str]) -> None:
        self._delete([f"{self._root}/{path}" for path in paths])

    def _delete(self, keys: Sequence[str]) -> None:
        for first in range(0, len(keys), _KEYS_PER_DELETION):
            objects = [{"Key": key} for key in keys[first : first + _KEYS_PER_DELETION]]
            reply = self._s3.call_s3(
                "delete_objects", Bucket=self._bucket, Delete={"Objects": objects, "Quiet": True}
            )
            if refused := reply.get("Errors"):
                url = f"{_S3}{self._bucket}/{refused[0]['Key']}"
                raise OSError(f"{url}: cannot be removed. Check that you may delete there.")

    def _prefix(self, folder: str) -> str:
        return f"{self._root}/{folder}/" if folder else f"{self._root}/"

    def _keys(self, prefix: str, **options: str) -> list[str]:
        """Return the keys that begin with `prefix`. With a delimiter, a folder is one key that ends in it."""
        keys: list[str] = []
        with suppress(FileNotFoundError):  # there is no such bucket
            while True:
                page = self._s3.call_s3("list_objects_v2", Bucket=self._bucket, Prefix=prefix, **options)
                keys += [each["Key"] for each in page.get("Contents", ())]
                keys += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
                if not page.get("IsTruncated"):
                    break
                options["ContinuationToken"] = page["NextContinuationToken"]
        return keys


def _write_durably(path: Path, content: bytes) -> None:
    """Write a file and sync it and its folder to the disk. An error names the file, not its draft.

    Without the syncs, a power cut could keep a tile's completion marker and lose the tile.
    """
    try:
        with replacing_file(path) as draft, draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

"""Where shipped data and caches live."""

import os
from pathlib import Path

import platformdirs


def catalogs_folder() -> Path:
    """The shipped observing runs and release manifests: inside a wheel, or beside a checkout's package."""
    package = Path(__file__).parent
    installed = package / "catalogs"
    return installed if installed.is_dir() else package.parent / "catalogs"


def cache_folder() -> Path:
    """The folder for results that can be made again: LENSSCAN_CACHE, else the user's cache."""
    return Path(os.environ.get("LENSSCAN_CACHE") or platformdirs.user_cache_dir("lensscan"))

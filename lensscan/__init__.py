"""Find strongly lensed pairs in a gravitational-wave catalog.

store = lensscan.scan("samples/", output="samples.zarr")
lensscan.rank(store, top=10)
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

from lensscan.errors import InputError

__all__ = [
    "InputError",
    "JointLikelihood",
    "background",
    "events",
    "fetch",
    "joint",
    "multiplets",
    "open_scan",
    "plot",
    "rank",
    "report",
    "scan",
    "selection",
    "simulate",
    "source",
]

# Each verb is imported on first use: the command's --help and the workers need none of them.
_HOMES = {
    "JointLikelihood": "lensscan.joint.likelihood",
    "background": "lensscan.workflows.background",
    "events": "lensscan.scan.results.dataset",
    "fetch": "lensscan.catalog.download",
    "joint": "lensscan.workflows.joint",
    "multiplets": "lensscan.scan.results.multiplets",
    "open_scan": "lensscan.scan.results.dataset",
    "plot": "lensscan.report.plot",
    "rank": "lensscan.scan.results.ranking",
    "report": "lensscan.report.page",
    "scan": "lensscan.workflows.scan",
    "selection": "lensscan.workflows.selection",
    "simulate": "lensscan.simulate.catalog",
    "source": "lensscan.report.source",
}


def _verb(name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(_HOMES[name]), name)


class _CallablePackage(ModuleType):
    """A subpackage that also serves as the verb of its name.

    Python binds a subpackage to its name here whenever it is first imported, so a plain function
    would be replaced, and would itself break `import lensscan.scan.store.reading as store`.
    """

    @property
    def __wrapped__(self) -> Callable[..., Any]:  # lets inspect.signature and notebooks find the options
        return _verb(self.__name__.rpartition(".")[2])

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.__name__,)


for _name in ("joint", "report", "scan", "simulate"):
    importlib.import_module(f"lensscan.{_name}").__class__ = _CallablePackage


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("lensscan")
    if name in _HOMES:
        return _verb(name)
    raise AttributeError(f"module 'lensscan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

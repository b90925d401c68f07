import pytest

from lensscan.scan.selection_cache import selection_grids


@pytest.fixture(scope="package")
def grids():
    return selection_grids(["O4", "XG"])

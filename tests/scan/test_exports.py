import inspect
import pickle
import subprocess
import sys

import pytest

import lensscan


@pytest.mark.parametrize(
    "imports",
    [
        "import lensscan; scan = lensscan.scan; import lensscan.scan.store.variables as module",
        "import lensscan.scan.store.variables as module; from lensscan import scan",
        "from lensscan import scan; from lensscan.scan.store import variables as module",
    ],
)
def test_verbs_and_subpackages_share_their_names_in_any_order(imports):
    checks = "assert scan is lensscan.scan and callable(scan) and callable(lensscan.simulate) and module.PAIR"
    subprocess.run([sys.executable, "-c", f"{imports}; import lensscan; {checks}"], check=True)


def test_verbs_show_their_options_and_can_be_sent_to_workers():
    assert "tile_size" in inspect.signature(lensscan.scan).parameters
    assert "lensed_fraction" in inspect.signature(lensscan.simulate).parameters
    assert pickle.loads(pickle.dumps(lensscan.scan)) is lensscan.scan

import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from lensscan.errors import InputError
from lensscan.store import lock
from lensscan.store.lock import write_lock


def leave_claim(store, **changes):
    with write_lock(str(store)) as held:
        claim = json.loads((store / held.path).read_text())
    (store / "locks").mkdir(parents=True)
    (store / held.path).write_text(json.dumps(claim | changes))


def test_the_claim_of_a_dead_process_or_of_a_copied_store_is_void(tmp_path):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        leave_claim(tmp_path / "a", pid=process.pid, started=lock._started(process.pid), renewed=0)
        with pytest.raises(InputError, match=f"process {process.pid}"), write_lock(str(tmp_path / "a")):
            pass
        shutil.copytree(tmp_path / "a", tmp_path / "b")
        with write_lock(str(tmp_path / "b")):
            process.kill()
    with write_lock(str(tmp_path / "a")):
        pass
    assert not any(tmp_path.glob("*/*"))


def test_another_machines_claim_holds_while_it_is_renewed(tmp_path, monkeypatch):
    leave_claim(tmp_path / "a", machine="other", host="node7", renewed=time.time() - lock.EXPIRY + 30)
    with pytest.raises(InputError, match="on node7"), write_lock(str(tmp_path / "a")):
        pass
    leave_claim(tmp_path / "b", machine="other", renewed=time.time() - lock.EXPIRY - 1)
    monkeypatch.setattr(lock, "RENEWAL", 0.01)
    with write_lock(str(tmp_path / "b")) as held:
        file = tmp_path / "b" / held.path
        first, deadline = json.loads(file.read_text())["renewed"], time.monotonic() + 10
        while json.loads(file.read_text())["renewed"] == first:
            assert time.monotonic() < deadline


def test_a_claim_that_a_kill_left_half_written_is_cleared(tmp_path):
    (tmp_path / "locks").mkdir()
    (tmp_path / "locks" / f"{'a' * 32}.json.{'b' * 32}.partial").touch()
    with write_lock(str(tmp_path)):
        lock.Files(str(tmp_path)).remove_half_written()
    assert not any(tmp_path.iterdir())


def test_a_writer_whose_claim_is_cleared_as_half_written_still_meets_its_rival(tmp_path, monkeypatch):
    fsync = os.fsync

    def clear_once(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        lock.Files(str(tmp_path)).remove_half_written()

    with write_lock(str(tmp_path)):
        monkeypatch.setattr(os, "fsync", clear_once)
        with pytest.raises(InputError, match="another lensscan is writing"), write_lock(str(tmp_path)):
            pass

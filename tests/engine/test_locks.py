"""Jobs keep out of each other's way on file systems that have no locks."""

import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from neurodecon.io.derivatives import locks
from neurodecon.io.derivatives.tree import Tree

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def without_locks(tmp_path, monkeypatch):
    def make(code=errno.ENOLCK):
        def flock(*_):
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr(fcntl, "flock", flock)
        monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.02)
        monkeypatch.setattr(locks, "ABANDONED_SECONDS", 0.6)
        Tree(tmp_path).create()
        return Tree(tmp_path)

    return make


def enter(tree):
    with tree.lock("run"):
        return True


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_markers_stand_in(without_locks, code):
    tree = without_locks(code)
    with tree.lock("run"):
        assert tree.is_locked("run")
        assert not tree.is_locked("other")
    assert not tree.is_locked("run")


def test_a_living_holder_is_waited_for_however_long_it_takes(without_locks):
    tree = without_locks()
    with ThreadPoolExecutor(1) as pool:
        with tree.lock("run"):
            waiter = pool.submit(enter, tree)
            time.sleep(2.5 * locks.ABANDONED_SECONDS)
            assert not waiter.done()
        assert waiter.result(timeout=30)


def test_the_marker_of_a_job_killed_on_another_machine_is_taken_over(without_locks):
    tree = without_locks()
    (tree.private / "locks/run.soft").write_text("4321\nanother-node\n")
    assert tree.is_locked("run")
    assert enter(tree)

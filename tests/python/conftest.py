"""Every test has a runtime directory of its own; `heap` is the default heap in it."""

import gc
import subprocess
import tempfile

import pytest

import libshm
from support import PACKAGE, served


def pytest_collection_finish():
    gc.freeze()  # so that the tests' many collections skip pytest and NumPy


@pytest.fixture(autouse=True)
def runtime_dir(monkeypatch):
    for name in ("SHM_HEAP", "SHM_SHMD", "SHM_TRANSIT_TIMEOUT"):
        monkeypatch.delenv(name, raising=False)
    # pytest's own directories have paths too long for a socket.
    with tempfile.TemporaryDirectory(prefix="shm-py-", dir="/tmp") as path:
        monkeypatch.setenv("SHM_RUNTIME_DIR", path)
        yield path
    libshm.set_transit_timeout(None)


@pytest.fixture
def heap(runtime_dir):
    with served("default") as attached:
        yield attached
        subprocess.run([PACKAGE / "bin/shmstat", "--check"], check=True)


@pytest.fixture
def other_heap(runtime_dir):
    with served("other") as attached:
        yield attached

"""Every test has a runtime directory of its own; `heap` is the default heap in it."""

import ctypes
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
    with tempfile.TemporaryDirectory(prefix="shm-py-", dir="/tmp") as path:
        monkeypatch.setenv("SHM_RUNTIME_DIR", path)
        yield path
    libshm.set_transit_timeout(None)
    libshm.set_pickling("both")


@pytest.fixture
def heap(runtime_dir):
    with served("default") as attached:
        yield attached
        subprocess.run([PACKAGE / "bin/shmstat", "--check"], check=True)


@pytest.fixture
def other_heap(runtime_dir):
    with served("other") as attached:
        yield attached


@pytest.fixture
def c_call(heap):
    """Calls the C interface, on an attachment of its own."""
    library = ctypes.CDLL(str(next((PACKAGE / "lib").iterdir())))
    library.shm_attach.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(library.shm_attach(None, 0))

    def call(name, *arguments):
        function = getattr(library, name)
        function.restype = ctypes.c_uint64
        return function(handle, *(ctypes.c_uint64(argument) if isinstance(argument, int)
                                  else argument for argument in arguments))

    yield call
    library.shm_detach(handle)

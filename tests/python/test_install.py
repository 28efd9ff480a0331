"""The package as users get it: in a fresh virtual environment, offline, with nothing on PATH."""

import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import numpy
import pytest

from support import PACKAGE, TREE

BACKEND = TREE / "libshm/python/backend"
MANUAL = PACKAGE.parents[1] / "manual"  # the examples that tests/examples/manual.py extracts
START_METHODS = ["fork", "spawn", "forkserver"]

from_source = pytest.mark.skipif(os.environ.get("SHM_TEST_FROM_SOURCE") != "1",
                                 reason="a full build: make check-python-install runs it")


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True,
                          **options).stdout.strip()


def wheel(directory):
    return run(sys.executable, BACKEND / "libshm_build.py", PACKAGE.parent, directory)


def git_url(directory):
    return f"git+{TREE.as_uri()}#subdirectory=libshm/python"


def sdist(directory):
    build = f"import libshm_build; print(libshm_build.build_sdist({str(directory)!r}))"
    return directory / run(sys.executable, "-c", build, cwd=BACKEND)


@pytest.mark.parametrize("source", [wheel, pytest.param(git_url, marks=from_source),
                                    pytest.param(sdist, marks=from_source)])
def test_an_installed_package_needs_no_other_set_up(source, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH")
    monkeypatch.chdir(tmp_path)
    venv.create("env", symlinks=True)
    commands = tmp_path / "env/bin"
    run(sys.executable, "-m", "pip", "--python", commands / "python", "install", "--no-index",
        "--no-cache-dir", "--no-compile", source(tmp_path))
    (next(tmp_path.glob("env/lib/*/site-packages")) / "numpy").symlink_to(numpy.__path__[0])
    shutil.copy(Path(__file__).with_name("pools.py"), tmp_path)
    shutil.copy(MANUAL / "python.md/pass-arrays-to-a-pool.py", "example.py")
    monkeypatch.setenv("PATH", "/nonexistent")
    try:
        assert run(commands / "python", "pools.py", *START_METHODS).split() == START_METHODS
        assert run(commands / "python", "example.py") == "[0. 1. 2. 3.]"
        broker = json.loads(run(commands / "shmstat", "--json"))["broker_pid"]
        assert "env/lib" in os.readlink(f"/proc/{broker}/exe")
    finally:
        run(commands / "shmctl", "stop")

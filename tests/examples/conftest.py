"""Gives each test the built programs on PATH, and a runtime directory and a broker of its own."""

import os
import subprocess
import tempfile

import pytest

from programs import BUILD, run


@pytest.fixture(autouse=True)
def sandbox(monkeypatch):
    with tempfile.TemporaryDirectory(dir="/tmp") as runtime:
        monkeypatch.setenv("SHM_RUNTIME_DIR", runtime)
        monkeypatch.setenv("PATH", f"{BUILD}/bin:{BUILD}/examples", prepend=os.pathsep)
        monkeypatch.setenv("LC_ALL", "C.UTF-8")
        monkeypatch.delenv("SHM_HEAP", raising=False)
        yield
        run("shmctl", "stop", status=None)


@pytest.fixture
def broker():
    run("shmd", "--daemon", "--limit", "256M")
    yield
    run("shmstat", "--check")


@pytest.fixture
def start():
    """Starts programs in the background, and kills those that outlive the test."""
    processes = []

    def start_program(*command):
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return processes[-1]

    yield start_program
    for process in processes:
        process.kill()
        process.wait()
        process.stdout.close()

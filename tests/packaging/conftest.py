"""Runs each test at the top of the tree, with the built commands first on PATH."""

import os
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def build(monkeypatch):
    monkeypatch.chdir(Path(__file__).resolve().parents[2])
    directory = Path(os.environ.get("BUILD", "build")).resolve()
    monkeypatch.setenv("PATH", str(directory / "bin"), prepend=os.pathsep)
    return directory

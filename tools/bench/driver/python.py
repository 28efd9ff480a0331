"""Runs the Python package's own measurements, which are in ../python."""

import json
import sys
from typing import Any

from .programs import SOURCES, Bench, run
from .results import MIB, NS_PER_US, Findings

LOADER_ROUNDS = 5

# What each measurement is, and how many times as fast as each peer libshm is meant to be.
TIMINGS = {
    "pass_array": ("Passing a 100 MB array to a worker", {"pickling through a Queue": 50}),
    "make_buffer": ("Making and dropping a 4 KiB buffer", {"shared_memory": 20}),
    "messages": ("Streaming a small message", {"Queue": 3}),
    "get": ("Reading from a dict", {"Manager().dict": 20, "diskcache": 10}),
    "set": ("Writing to a dict", {"Manager().dict": 20, "diskcache": 10}),
    "loader": ("A DataLoader's batch of 18 MiB", {"the default": 2}),
}


def measure(bench: Bench, script: str, *arguments: object) -> Any:
    with bench.heap() as heap:
        return json.loads(run(
            [sys.executable, "-B", SOURCES / "python" / script, *map(str, arguments)],
            heap.environment | {"PYTHONPATH": str(bench.build / "python")}))


def python(bench: Bench, found: Findings) -> None:
    """The Python package against the standard library, diskcache and PyTorch"""
    results = measure(bench, "calls.py", bench.rounds)
    results["loader"] = measure(bench, "data_loader.py", min(bench.rounds, LOADER_ROUNDS))
    results["growth"] = measure(bench, "list_growth.py")
    found.samples |= {f"{key}/{name}": samples for key, contenders in results.items()
                      for name, samples in contenders.items()}

    table = [["µs", "libshm", "Peer", "which"]]
    for key, (label, peers) in TIMINGS.items():
        for peer, factor in peers.items():
            ours, theirs = f"{key}/libshm", f"{key}/{peer}"
            table.append([label, found.cell(ours, NS_PER_US), found.cell(theirs, NS_PER_US), peer])
            found.target(f"{label}: speed over {peer}", found.ratio(theirs, ours), "at least",
                         factor, "×")
    found.tables += [table, [
        ["MiB of private memory", "heap.list", "list"],
        ["Gained by a worker that reads 500,000 dicts",
         found.cell("growth/libshm", MIB), found.cell("growth/list", MIB)]]]
    found.target("Growth of a worker that reads a whole heap.list",
                 found.median("growth/libshm") / MIB, "under", 5, " MiB")

"""Runs the Python package's own measurements."""

import json
import sys

from .programs import SOURCES, Bench, run
from .results import NS_PER_US, Findings

MEASUREMENTS = {"pass_array": "Passing a 100 MB array to a worker",
                "make_buffer": "Making and dropping a 4 KiB buffer"}


def python(bench: Bench, found: Findings) -> None:
    """The Python package against the standard library"""
    with bench.heap() as heap:
        results = json.loads(run(
            [sys.executable, "-B", SOURCES / "python_bench.py", "--rounds", str(bench.rounds)],
            heap.environment | {"PYTHONPATH": str(bench.build / "python")}))
    table = [["µs", "libshm", "Peer", "which"]]
    for key, label in MEASUREMENTS.items():
        ours, theirs = f"{key}/libshm_ns", f"{key}/peer_ns"
        found.samples |= {ours: results[key]["libshm_ns"], theirs: results[key]["peer_ns"]}
        table.append([label, found.cell(ours, NS_PER_US), found.cell(theirs, NS_PER_US),
                      results[key]["peer"]])
        found.target(f"{label} is faster",
                     found.ratio(theirs, ours), "at least", results[key]["target"], "×")
    found.tables.append(table)

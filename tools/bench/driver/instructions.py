"""Counts the instructions of the two fast paths with callgrind."""

import json
import re

from .programs import Bench, BenchError, Environment, run
from .results import Findings

# The calls that each column counts, and the settings that it counts them under.
COLUMNS: dict[str, tuple[list[str], Environment]] = {
    "shm_alloc": (["shm_alloc"], {}),
    "shm_free": (["shm_free"], {}),
    "both, profiler off": (["shm_alloc", "shm_free"], {"SHM_PROFILE": "off"}),
}
STEPS = 300_000


def count(bench: Bench, column: str, arguments: str) -> tuple[int, float]:
    """The instructions run inside a column's calls and their callees, and the steps made."""
    calls, settings = COLUMNS[column]
    profile = bench.scratch / "callgrind.out"
    with bench.heap("256M") as heap:
        output = run(["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}",
                      *(f"--toggle-collect={call}" for call in calls),
                      bench.build / "bench/bin/worker-libshm", *arguments.split()],
                     heap.environment | settings)
    total = re.search(r"^(?:summary|totals): (\d+)", profile.read_text(), re.MULTILINE)
    if not total or int(total.group(1)) == 0:
        raise BenchError(f"callgrind counted nothing in {' and '.join(calls)}")
    return int(total.group(1)), json.loads(output)["steps"]


def per_step(bench: Bench, column: str, workload: str) -> float:
    """The difference of two runs leaves out what only the start costs."""
    short, short_steps = count(bench, column, f"{workload} steps={STEPS}")
    long, long_steps = count(bench, column, f"{workload} steps={2 * STEPS}")
    return (long - short) / (long_steps - short_steps)


def instructions(bench: Bench, found: Findings) -> None:
    """Instructions per call"""
    table = [["Instructions", *COLUMNS]]
    for workload in bench.chosen(["burst", "batch", "small"]):
        found.record(workload, {column: per_step(bench, column, workload) for column in COLUMNS})
        table.append([workload] + [found.cell(f"{workload}/{column}") for column in COLUMNS])
    found.tables.append(table)

"""Counts the instructions of the two fast paths with callgrind."""

import re

from .programs import Bench, BenchError, run
from .results import Findings

CALLS = ["shm_alloc", "shm_free"]
STEPS = 1 << 18


def count(bench: Bench, call: str, workload: str, steps: int) -> int:
    """The instructions run inside `call` and its callees."""
    output = bench.scratch / "callgrind.out"
    with bench.heap("256M") as heap:
        run(["valgrind", "--tool=callgrind", f"--toggle-collect={call}",
             f"--callgrind-out-file={output}", bench.build / "bench/bin/worker-libshm",
             workload, f"steps={steps}"], heap.environment)
    total = re.search(r"^(?:summary|totals): (\d+)", output.read_text(), re.MULTILINE)
    if not total or int(total.group(1)) == 0:
        raise BenchError(f"callgrind counted nothing in {call}")
    return int(total.group(1))


def instructions(bench: Bench, found: Findings) -> None:
    """Instructions per call"""
    table = [["Instructions per call", *CALLS]]
    for workload in bench.chosen(["burst", "batch", "small"]):
        for call in CALLS:
            # The difference of two runs leaves out the start. A batch is 100,000 steps long.
            steps = 300_000 if workload == "batch" else STEPS
            more = count(bench, call, workload, 2 * steps) - count(bench, call, workload, steps)
            found.record(workload, {call: more / steps})
        table.append([workload] + [found.cell(f"{workload}/{call}") for call in CALLS])
    found.tables.append(table)

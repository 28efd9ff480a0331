"""How long a survivor waits for a lock whose holder was killed."""

from .programs import Bench
from .results import NS_PER_MS, Findings

KILLS_PER_ROUND = 100


def takeover(bench: Bench, found: Findings) -> None:
    """Waiting for a lock whose holder was killed"""
    with bench.heap() as heap:
        found.record("wait", heap.measure("insider",
                                          f"takeover kills={KILLS_PER_ROUND * bench.rounds}"))
    found.tables.append([["From SIGKILL to the survivor's object", ""],
                         ["Kills", found.cell("wait/samples")],
                         ["Median ms", found.cell("wait/p50_ns", NS_PER_MS)],
                         ["Longest ms", found.cell("wait/max_ns", NS_PER_MS)]])
    found.target("Wait for a dead holder's lock, 99th percentile",
                 found.median("wait/p99_ns") / NS_PER_MS, "under", 10, " ms")

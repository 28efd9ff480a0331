"""Everything that is measured on a heap of 100 million objects, which is built once."""

import time

from .programs import Bench, Heap
from .results import GIB, MILLION, NS_PER_MS, Findings, number

STAGES = [MILLION, 10 * MILLION, 100 * MILLION]
BYTES_PER_OBJECT = 135  # with its slot in the table and its share of the records
HOT_WORKLOADS = ["small", "medium", "large"]
BIG_ROUNDS = 3
BROKER_KILLS = 5
SECONDS_BETWEEN_KILLS = 1.5  # the keeper backs off from a broker that keeps dying at once

# Calls that miss no more in a big heap than in a small one should cost the same, within noise.
HOT_BOUND = 1.25


def measure_stage(bench: Bench, found: Findings, heap: Heap, stage: str) -> None:
    for _ in range(min(bench.rounds, BIG_ROUNDS)):
        found.record(f"{stage}/scatter", heap.probe(f"scatter steps={MILLION // bench.shrink}"))
    # Both heaps serve run after run, so that neither pays more than the other for fresh memory.
    with bench.heap() as empty:
        for name in bench.in_turn(HOT_WORKLOADS):
            here, there = (each.measure("worker-libshm", f"{name} {bench.timing}")["ns"]
                           for each in (heap, empty))
            found.record(f"{stage}/{name}", {"ns": here, "over_empty": here / there})


def time_summary(bench: Bench, found: Findings, heap: Heap) -> None:
    for _ in range(bench.rounds):
        start = time.monotonic_ns()
        heap.tool("shmstat")
        found.record("summary", {"ns": time.monotonic_ns() - start})


def kill_brokers(bench: Bench, found: Findings, heap: Heap) -> None:
    for _ in range(min(bench.rounds, BROKER_KILLS)):
        time.sleep(SECONDS_BETWEEN_KILLS)
        found.record("reattach", heap.probe(f"reattach broker={heap.stat()['broker_pid']}"))


def tabulate(found: Findings, stages: list[str]) -> None:
    found.tables.append(
        [["Live objects", "ns, one of all replaced", "ns, its misses alone",
          *(f"{name}, over an empty heap" for name in HOT_WORKLOADS)]] +
        [[stage, found.cell(f"{stage}/scatter/ns"), found.cell(f"{stage}/scatter/control_ns"),
          *(found.cell(f"{stage}/{name}/over_empty") for name in HOT_WORKLOADS)]
         for stage in stages])
    found.tables.append([
        ["The full heap", ""],
        ["Live GiB", found.cell("full/live_bytes", GIB)],
        ["Resident GiB", found.cell("full/resident_bytes", GIB)],
        ["ms to attach after the broker's death", found.cell("reattach/ns", NS_PER_MS)],
    ])


def judge(found: Findings, stages: list[str]) -> None:
    first = stages[0]
    for stage, label in [(stages[-2], "100 million objects"), (stages[-1], "Fragmented")]:
        rise, explained = (found.median(f"{stage}/scatter/{figure}") -
                           found.median(f"{first}/scatter/{figure}")
                           for figure in ("ns", "control_ns"))
        found.target(f"{label}: rise in a step's cost, against that of its misses",
                     rise, "at most", explained, " ns")
        worst = max(found.median(f"{stage}/{name}/over_empty") for name in HOT_WORKLOADS)
        found.target(f"{label}: worst workload over an empty heap",
                     worst, "at most", HOT_BOUND, "×")
    found.target("shmstat's summary of the full heap",
                 found.median("summary/ns") / NS_PER_MS, "under", 500, " ms")
    found.target("Attach after the broker's death, slowest",
                 max(found.samples["reattach/ns"]) / NS_PER_MS, "at most", 100, " ms")


def big(bench: Bench, found: Findings) -> None:
    """A 10 GiB heap of 100 million objects"""
    counts = [count // bench.shrink for count in STAGES]
    bench.need_memory(counts[-1] * BYTES_PER_OBJECT)
    stages = [*map(number, counts), "half freed"]
    with bench.heap() as heap:
        for count, stage in zip(counts, stages):
            heap.probe(f"populate objects={count} capacity={counts[-1]}")
            measure_stage(bench, found, heap, stage)
        summary = heap.stat()
        found.record("full", {name: summary[name] for name in ("live_bytes", "resident_bytes")})
        time_summary(bench, found, heap)
        kill_brokers(bench, found, heap)
        heap.probe("fragment")
        measure_stage(bench, found, heap, stages[-1])
    tabulate(found, stages)
    if bench.shrink == 1:
        judge(found, stages)

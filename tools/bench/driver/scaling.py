"""Measures what limits the speed-up on many cores, and estimates that speed-up."""

from .programs import Bench
from .results import Findings, number

WORKERS = 2
WORKLOADS = {name: f"{name} workers={WORKERS}" for name in
             ("burst", "batch", "small", "medium", "large", "larson", "realloc")}
WORKLOADS["handoff"] = "handoff"
LONGER = 10
SCALING_ROUNDS = 3

CORES = 64
SHARDS = 32  # MHEAP_SHARDS
MCENTRAL_LOCKS = 15
LINE_TRANSFER_NS = 100


def measure(bench: Bench, found: Findings, name: str) -> None:
    with bench.heap() as heap, heap.background("locks", "insider") as locks:
        timed = heap.measure("worker-libshm", f"{WORKLOADS[name]} ms={LONGER * bench.ms}")
    found.record(name, {"ns": timed["ns"]} | {
        lock: held / WORKERS for lock, held in locks.items() if lock != "looks"})
    with bench.heap() as heap:
        traced = heap.measure("worker-traced", f"{WORKLOADS[name]} warm_ms=0 "
                                               f"ms={LONGER * bench.ms}")
    found.record(name, {figure: traced[figure] / traced["steps"]
                        for figure in ("lines_taken", "hottest_taken")})


def speed_up(found: Findings, name: str) -> float:
    """The most workers that the busiest lock, set of locks or cache line could keep going."""
    # One of two workers finds a line where it left it about half of the time. One of many never
    # does.
    line = 2 * found.median(f"{name}/hottest_taken") * LINE_TRANSFER_NS / found.median(f"{name}/ns")
    return 1 / max(1 / CORES, line, busiest_lock(found, name))


def busiest_lock(found: Findings, name: str) -> float:
    """A worker's share of time in one lock, once workers have spread over equivalent ones."""
    return max(found.median(f"{name}/all_shards") / SHARDS,
               found.median(f"{name}/one_mcentral") / MCENTRAL_LOCKS,
               found.median(f"{name}/one_chunk"))


def scaling(bench: Bench, found: Findings) -> None:
    """Time in locks, shared cache lines, and the speed-up that they allow"""
    names = bench.chosen(list(WORKLOADS))
    if not names:
        return
    for name in bench.in_turn(names, min(bench.rounds, SCALING_ROUNDS)):
        measure(bench, found, name)
    locks = {"all_shards": f"any of the {SHARDS} shards",
             "one_mcentral": f"any of one mcentral's {MCENTRAL_LOCKS} locks",
             "one_chunk": "the busiest chunk"}
    found.tables.append([["% of a worker's time holding", *locks.values()]] + [
        [name, *(number(100 * found.median(f"{name}/{lock}")) for lock in locks)]
        for name in names])
    found.tables.append([["Cache lines taken in 1,000 steps", "all", "the busiest common one",
                          f"Estimated speed-up on {CORES} cores"]] + [
        [name, *(number(1000 * found.median(f"{name}/{figure}"))
                 for figure in ("lines_taken", "hottest_taken")), f"{speed_up(found, name):.0f}×"]
        for name in names])
    found.target("Share of a worker's time in any one lock, at worst",
                 100 * max(busiest_lock(found, name) for name in names), "under", 1, "%")

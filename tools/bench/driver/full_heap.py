"""What a heap does at its limit, and beside many idle workers."""

from .programs import Bench
from .results import KIB, MIB, Findings

SMALL_HEAP_MIB, BIG_HEAP_MIB = 16, 4096
SIZES = {"1 KiB": KIB, "64 KiB": 64 * KIB}
STEPS = {"refusal_ns": "A refusal", "eviction_ns": "Be refused, evict one, insert one"}
CROWDS = {"None": "workers=0", "1,000, one by one": "workers=1000",
          "1,000, all at once": "workers=1000 at_once=1"}
FULL_ROUNDS = 3


def refusals(bench: Bench, found: Findings, rounds: int) -> None:
    limits = [SMALL_HEAP_MIB, max(BIG_HEAP_MIB // bench.shrink, 2 * SMALL_HEAP_MIB)]
    bench.need_memory(limits[-1] * MIB)
    table = [["ns in a full heap of", *(f"{limit:,} MiB" for limit in limits)]]
    ratios = []
    for label, size in SIZES.items():
        for limit in bench.in_turn(limits, rounds):
            with bench.heap(f"{limit}M") as heap:
                found.record(f"{size}/{limit}", heap.probe(f"refuse size={size} ms={bench.ms}"))
        for step, what in STEPS.items():
            small, big = (f"{size}/{limit}/{step}" for limit in limits)
            table.append([f"{what}, {label}", found.cell(small), found.cell(big)])
            ratios.append(found.ratio(big, small))
    found.tables.append(table)
    found.target("Time in the big heap over the small one, at worst", max(ratios),
                 "under", 2, "×")


def idle_workers(bench: Bench, found: Findings, rounds: int) -> None:
    for crowd in bench.in_turn(list(CROWDS), rounds):
        with bench.heap("256M") as heap:
            found.record(crowd, heap.probe(f"idle {CROWDS[crowd]} ms={bench.ms}"))
    found.tables.append([["Idle workers", "% of 256 MiB that one more gets", "ns for its step"]] + [
        [crowd, found.cell(f"{crowd}/share", 0.01), found.cell(f"{crowd}/ns")] for crowd in CROWDS])
    found.target("Share of the heap left by idle workers, least in any run",
                 100 * min(min(found.samples[f"{crowd}/share"]) for crowd in CROWDS),
                 "at least", 85, "%")


def full(bench: Bench, found: Findings) -> None:
    """A full heap, and idle workers"""
    rounds = min(bench.rounds, FULL_ROUNDS)
    refusals(bench, found, rounds)
    idle_workers(bench, found, rounds)

"""Sections on what slows a call: more workers than cores, the profiler and the collector."""

import statistics

from .programs import Bench, Figures
from .results import MILLION, Findings, number
from .speed import CORE

FEW, MANY = 2, 32
CROWDED_WORKLOADS = ["small", "medium", "large"]
PERCENTILES = {"p50_ns": "50th", "p99_ns": "99th", "p999_ns": "99.9th"}

# Every one of many workers needs several turns on a CPU, even to warm up.
LONGER = 5
PRESSURE_ROUNDS = 3


def pressure(bench: Bench, found: Findings) -> None:
    """32 workers against 2, and the latency of a step"""
    timing = f"warm_ms={LONGER * bench.ms} ms={LONGER * bench.ms}"
    rounds = min(bench.rounds, PRESSURE_ROUNDS)
    allocators = [name for name in ("libshm", "mimalloc") if name in bench.allocators]
    crews = [(allocator, workers) for allocator in allocators for workers in (FEW, MANY)]
    header = [f"{allocator}, {workers} workers" for allocator, workers in crews]

    throughput = [["Million steps a second", *header]]
    for name in bench.chosen(CROWDED_WORKLOADS):
        for allocator, workers in bench.in_turn(crews, rounds):
            found.record(f"{name}/{allocator}/{workers}",
                         bench.worker(allocator, f"{name} workers={workers} {timing}"))
        throughput.append([name] + [
            found.cell(f"{name}/{allocator}/{workers}/steps_per_second", MILLION)
            for allocator, workers in crews])
        if "libshm" in allocators:
            share = found.ratio(f"{name}/libshm/{MANY}/steps_per_second",
                                f"{name}/libshm/{FEW}/steps_per_second")
            found.target(f"{name}: throughput of {MANY} processes over that of {FEW}",
                         100 * share, "over", 80, "%")

    for allocator, workers in bench.in_turn(crews, rounds):
        found.record(f"latency/{allocator}/{workers}",
                     bench.worker(allocator, f"latency workers={workers} {timing}"))
    rows = {figure: f"{label} percentile" for figure, label in PERCENTILES.items()}
    found.tables += [throughput, [["ns for one step of small", *header]] + [
        [label] + [found.cell(f"latency/{allocator}/{workers}/{figure}")
                   for allocator, workers in crews]
        for figure, label in (rows | {"clock_ns": "of which the clock"}).items()]]


def run_variant(bench: Bench, variant: str, arguments: str) -> Figures:
    with bench.heap() as heap:
        if variant == "unprofiled":
            return heap.measure("worker-libshm", arguments, SHM_PROFILE="off")
        if variant == "collecting":
            with heap.background("collect"):
                return heap.measure("worker-libshm", arguments)
        return heap.measure("worker-libshm", arguments)


def paired_ratio(found: Findings, name: str, variant: str, base: str) -> float:
    """The median ratio of runs made side by side, which cancels the machine's drift."""
    pairs = zip(found.samples[f"{name}/{variant}/ns"], found.samples[f"{name}/{base}/ns"])
    return statistics.median(time / base_time for time, base_time in pairs)


def overhead(bench: Bench, found: Findings) -> None:
    """What the profiler and the collector cost the core workloads"""
    # Differences of a percent need many short runs. "again" is "default" under another name.
    variants = ["default", "unprofiled", "collecting", "again"]
    comparisons = {"Profiler on over off": ("default", "unprofiled"),
                   "Collector in use over not": ("collecting", "default"),
                   "Noise: a run over its twin": ("again", "default")}
    names = bench.chosen(list(CORE))
    if not names:
        return
    for name in names:
        arguments = f"{CORE[name]} warm_ms={bench.ms // 4} ms={bench.ms // 2}"
        for variant in bench.in_turn(variants, 2 * bench.rounds):
            found.record(f"{name}/{variant}", {"ns": run_variant(bench, variant, arguments)["ns"]})

    ratios = {name: [paired_ratio(found, name, *pair) for pair in comparisons.values()]
              for name in names}
    means = [statistics.geometric_mean(column) for column in zip(*ratios.values())]
    found.tables.append([["Time", *comparisons]] + [
        [name, *map(number, row)] for name, row in (ratios | {"geometric mean": means}).items()])
    if len(names) == len(CORE):
        found.target("Cost of the default profiler", 100 * (means[0] - 1), "under", 2, "%")
        found.target("Cost of a collector in use", 100 * (means[1] - 1), "at most", 3, "%")

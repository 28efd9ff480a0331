"""Sections that time the workloads on every allocator."""

from statistics import geometric_mean
from typing import Sequence

from .programs import INLINE, Bench
from .results import Findings, Table, number

# The name of each workload, and the arguments that make a worker run it.
CORE = {"burst": "burst", "batch": "batch", "small": "small", "medium": "medium",
        "large": "large", "small-2": "small workers=2", "large-2": "large workers=2",
        "handoff": "handoff"}
EXTRA = {"larson": "larson", "realloc": "realloc"}


def contenders(bench: Bench) -> list[str]:
    return [each for name in bench.allocators
            for each in ([name, INLINE] if name == "libshm" else [name])]


def time_workloads(bench: Bench, found: Findings, workloads: dict[str, str]) -> list[str]:
    """Takes every workload through every allocator before it repeats any."""
    names = bench.chosen(list(workloads))
    for _ in range(bench.rounds):
        for name in names:
            for allocator in bench.in_turn(contenders(bench), rounds=1):
                figures = bench.worker(allocator, f"{workloads[name]} {bench.timing}")
                found.record(f"{name}/{allocator}", {"ns": figures["ns"]})
    found.tables.append(comparison(found, "ns per step", names, contenders(bench), "ns"))
    return names


def comparison(found: Findings, title: str, rows: Sequence[str], allocators: Sequence[str],
               figure: str, unit: float = 1) -> Table:
    """One figure for each row and allocator."""
    return [[title, *allocators]] + [
        [row] + [found.cell(f"{row}/{allocator}/{figure}", unit) for allocator in allocators]
        for row in rows]


def over(found: Findings, name: str, allocator: str, base: str) -> float:
    return found.ratio(f"{name}/{allocator}/ns", f"{name}/{base}/ns")


def mean_over(found: Findings, names: Sequence[str], allocator: str, base: str) -> float:
    return geometric_mean(over(found, name, allocator, base) for name in names)


def add_ratios(bench: Bench, found: Findings, names: Sequence[str]) -> None:
    peers = [allocator for allocator in bench.allocators if allocator != "libshm"]
    if "libshm" not in bench.allocators or not peers or not names:
        return
    bases = [peer for peer in ("mimalloc", "boost") if peer in peers]
    columns = {f"over {base}": ("libshm", base) for base in bases}
    if "mimalloc" in peers:
        columns = {"inline, over mimalloc": (INLINE, "mimalloc")} | columns
    table = [["libshm's time", *columns, "over the best peer", "which"]]
    over_best = []
    for name in names:
        best = min(peers, key=lambda peer: found.median(f"{name}/{peer}/ns"))
        over_best.append(over(found, name, "libshm", best))
        table.append([name, *(number(over(found, name, *pair)) for pair in columns.values()),
                      number(over_best[-1]), best])
    table.append(["geometric mean",
                  *(number(mean_over(found, names, *pair)) for pair in columns.values()),
                  number(geometric_mean(over_best)), ""])
    found.tables.append(table)


def core(bench: Bench, found: Findings) -> None:
    """The eight core workloads"""
    names = time_workloads(bench, found, CORE)
    add_ratios(bench, found, names)
    if names and "mimalloc" in bench.allocators:
        found.tables[0].append(["geometric mean over mimalloc"] + [
            number(mean_over(found, names, allocator, "mimalloc"))
            for allocator in contenders(bench)])
    if len(names) < len(CORE) or "libshm" not in bench.allocators:
        return
    if "mimalloc" in bench.allocators:
        for allocator, way, bound in ("libshm", "", 1.6), (INLINE, ", inline", 1.1):
            worst = max(names, key=lambda name: over(found, name, allocator, "mimalloc"))
            found.target(f"Geometric mean over mimalloc's{way}",
                         mean_over(found, names, allocator, "mimalloc"), "at most", 0.7, "×")
            found.target(f"Worst workload ({worst}) over mimalloc's{way}",
                         over(found, worst, allocator, "mimalloc"), "at most", bound, "×")
        found.target("Handoff over mimalloc's",
                     over(found, "handoff", "libshm", "mimalloc"), "at most", 0.5, "×")
    if "boost" in bench.allocators:
        found.target("Faster than Boost.Interprocess, geometric mean",
                     mean_over(found, names, "boost", "libshm"), "at least", 20, "×")


def extra(bench: Bench, found: Findings) -> None:
    """Larson-style server and growing realloc"""
    names = time_workloads(bench, found, EXTRA)
    add_ratios(bench, found, names)
    if "realloc" in names and {"libshm", "mimalloc"} <= set(bench.allocators):
        found.target("Growing buffers over mimalloc's",
                     over(found, "realloc", "libshm", "mimalloc"), "at most", 1.0, "×")

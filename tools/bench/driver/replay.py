"""Records the allocations of three real programs, and replays them on every allocator."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Optional

from .programs import Bench, BenchError, Command, default_environment, run
from .results import MIB, NS_PER_MS, Findings, number
from .speed import comparison

SOURCES = Path(__file__).resolve().parent.parent
PROGRAMS = ["gcc", "python", "sqlite"]
BOUND = 1.15


@dataclass
class Recording:
    command: Command
    stdin: Optional[Path] = None


def recording_of(program: str, scratch: Path) -> Recording:
    if program == "python":
        return Recording([sys.executable, "-s", SOURCES / "recorder/parse_library.py"])
    if program == "sqlite":
        return Recording(["sqlite3", "-init", "/dev/null", "-bail", ":memory:"],
                         SOURCES / "recorder/orders.sql")
    # Link-time optimisation puts a whole program through one compiler process.
    root = SOURCES.parent.parent
    sources = sorted([*SOURCES.glob("harness/*.c"), *SOURCES.glob("probe/*.c")])
    return Recording(["gcc", "-O2", "-g", "-flto", "-flto-partition=one", "-shared", "-fPIC",
                      "-D_GNU_SOURCE", f"-I{root}", f"-I{root}/include", *sources,
                      "-o", scratch / "compiled.so"])


def record(bench: Bench, program: str) -> Path:
    """Runs the program, and returns the trace of whichever of its processes made most calls."""
    directory = bench.scratch / f"traces-{program}"
    directory.mkdir(exist_ok=True)
    recording = recording_of(program, bench.scratch)
    run(recording.command, default_environment() | {
        "LD_PRELOAD": str(bench.build / "bench/bin/recorder.so"), "BENCH_TRACES": str(directory),
        "PYTHONMALLOC": "malloc", "PYTHONHASHSEED": "0"}, recording.stdin)
    traces = list(directory.iterdir())
    if not traces:
        raise BenchError(f"{program} left no trace; is it statically linked?")
    kept = bench.build / f"bench/{program}.trace"
    kept.write_bytes(max(traces, key=lambda trace: trace.stat().st_size).read_bytes())
    return kept


def replay(bench: Bench, found: Findings) -> None:
    """Real programs, recorded and replayed"""
    programs = bench.chosen(PROGRAMS)
    for program in programs:
        trace = record(bench, program)
        for allocator in bench.in_turn(bench.allocators):
            found.record(f"{program}/{allocator}", bench.worker(allocator, "replay", trace))
        for allocator in bench.allocators:
            found.record(f"{program}/{allocator}", bench.worker(allocator, "replay-peak", trace))

    for title, figure, unit in [("ms, in a new process", "ns", NS_PER_MS),
                                ("ms, played again", "again_ns", NS_PER_MS),
                                ("Peak resident MiB", "peak_bytes", MIB)]:
        found.tables.append(comparison(found, title, programs, bench.allocators, figure, unit))
    found.tables.insert(0, [["Trace", "Calls"]] + [
        [program, number(found.median(f"{program}/{bench.allocators[0]}/events"))]
        for program in programs])

    if {"libshm", "mimalloc"} <= set(bench.allocators):
        for what, figure in [("time", "ns"), ("peak resident memory", "peak_bytes")]:
            for program in programs:
                ratio = found.ratio(f"{program}/libshm/{figure}", f"{program}/mimalloc/{figure}")
                found.target(f"{program}: {what} over mimalloc's", ratio, "at most", BOUND, "×")

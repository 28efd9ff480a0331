"""Runs whole programs with each allocator preloaded, and measures their time and peak memory."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Iterator, Optional

from . import inputs
from .programs import (SOURCES, TIMEOUT_SECONDS, Bench, BenchError, Command, Environment, Heap,
                       default_environment, run)
from .results import KIB, MIB, NS_PER_MS, Findings, number
from .speed import comparison, mean_over, over

TIMED = ["lua", "python", "sqlite", "z3", "cc1", "relay", "threads", "forks"]
PROGRAMS = [*TIMED, "sparse"]  # the last is judged only on its memory
PRELOADS = {"mimalloc": "libmimalloc.so", "tcmalloc": "libtcmalloc_minimal.so",
            "jemalloc": "libjemalloc.so", "glibc": ""}
MOST_ROUNDS = 5
SAMPLE_SECONDS = 0.0005
STAT_BLOCK = 512


@dataclass
class Program:
    command: Command
    settings: Environment = field(default_factory=dict)


def prepare(bench: Bench, name: str) -> Program:
    sources = SOURCES / "programs"
    if name == "lua":
        return Program(["lua5.4", "-E", sources / "documents.lua"])
    if name == "python":
        return Program([sys.executable, "-s", sources / "parse_library.py"],
                       {"PYTHONMALLOC": "malloc", "PYTHONHASHSEED": "0"})
    if name == "sqlite":
        return Program(["sqlite3", "-init", "/dev/null", "-batch", "-bail", ":memory:",
                        f".read '{sources / 'orders.sql'}'"])
    if name == "z3":
        (bench.build / "bench/schedules.smt2").write_text(inputs.schedules())
        return Program(["z3", bench.build / "bench/schedules.smt2"])
    if name == "cc1":
        (bench.build / "bench/functions.c").write_text(inputs.c_source())
        compiler = run(["gcc", "-print-prog-name=cc1"], default_environment()).strip()
        return Program([compiler, "-quiet", "-O2", "-g", "-nostdinc", "-o", "-",
                        bench.build / "bench/functions.c"])
    return Program([bench.build / "bench/bin/patterns", name], {"BENCH_SHARING_IS_SAFE": "1"})


@contextlib.contextmanager
def served_by(bench: Bench, allocator: str) -> Iterator[tuple[Environment, Optional[Path]]]:
    """The environment that gives a program this allocator, and the heap's file if it has one."""
    if allocator != "libshm":
        yield default_environment() | {"LD_PRELOAD": PRELOADS[allocator]}, None
        return
    with bench.heap() as heap:
        shim = bench.build / "bench/bin/shim.so"
        yield heap.environment | {"LD_PRELOAD": str(shim)}, file_of(heap)


def file_of(heap: Heap) -> Path:
    for link in Path(f"/proc/{heap.stat()['broker_pid']}/fd").iterdir():
        with contextlib.suppress(OSError):
            if os.readlink(link).startswith("/memfd:") and link.stat().st_size > MIB:
                return link
    raise BenchError("the broker has no heap open")


def read_status(pid: str, file: str, name: str) -> int:
    """A number from one of a process's files in /proc, or 0 if the process has just ended."""
    try:
        match = re.search(rf"^{name}:\s*(\d+)", Path("/proc", pid, file).read_text(), re.MULTILINE)
    except OSError:
        return 0
    return int(match.group(1)) if match else 0


def watch_memory(process: "subprocess.Popen[bytes]", heap_file: Optional[Path]) -> int:
    """The peak of the heap's file plus the anonymous memory of a process and its children. A page
    that they share counts once."""
    peak = 0
    is_ours = {pid: pid == str(process.pid) for pid in os.listdir("/proc")}
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        is_ours = {pid: is_ours[pid] if pid in is_ours
                   else read_status(pid, "status", "PPid") == process.pid
                   for pid in os.listdir("/proc")}
        private = sum(read_status(pid, "smaps_rollup", "Pss_Anon") for pid in is_ours
                      if is_ours[pid]) * KIB
        peak = max(peak, private + (heap_file.stat().st_blocks * STAT_BLOCK if heap_file else 0))
        time.sleep(SAMPLE_SECONDS)
    return peak


def measure(bench: Bench, program: Program, allocator: str, figure: str) -> tuple[float, bytes]:
    """Runs a program for its "ns" or its "peak_bytes". Returns that, and what it printed."""
    shown = f"{shlex.join(map(str, program.command))}, on {allocator}"
    output = bench.scratch / "output"
    with served_by(bench, allocator) as (environment, heap_file), output.open("wb") as sink:
        start = time.monotonic_ns()
        try:
            with subprocess.Popen(program.command, env=environment | program.settings, stdout=sink,
                                  stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
                try:
                    peak = watch_memory(process, heap_file) if figure == "peak_bytes" else 0
                    errors = process.communicate(timeout=TIMEOUT_SECONDS)[1]
                finally:
                    process.kill()
        except (OSError, subprocess.TimeoutExpired) as error:
            raise BenchError(f"{shown}: {error}") from error
        elapsed = time.monotonic_ns() - start
    # The loader only warns of a library that it cannot preload.
    if process.returncode != 0 or errors:
        raise BenchError(f"{shown} ended with status {process.returncode}: "
                         f"{errors.decode(errors='replace').strip()}")
    return peak if figure == "peak_bytes" else elapsed, output.read_bytes()


def compare(bench: Bench, found: Findings, name: str, allocators: list[str]) -> None:
    """The runs for memory come first, and bring the program's files into memory."""
    program = prepare(bench, name)
    first: Optional[tuple[str, bytes]] = None
    for figure, rounds in [("peak_bytes", 1), ("ns", min(bench.rounds, MOST_ROUNDS))]:
        for allocator in bench.in_turn(allocators, rounds):
            value, printed = measure(bench, program, allocator, figure)
            first = first or (allocator, printed)
            if printed != first[1]:
                raise BenchError(f"{name} printed one thing on {first[0]}, another on {allocator}")
            found.record(f"{name}/{allocator}", {figure: value})


def judge(found: Findings, names: list[str], allocators: list[str]) -> None:
    def memory(name: str) -> float:
        return found.ratio(f"{name}/libshm/peak_bytes", f"{name}/mimalloc/peak_bytes")

    timed = [name for name in names if name in TIMED]
    if "mimalloc" in allocators:
        found.tables.append([["libshm over mimalloc", "Time", "Peak memory"]] + [
            [name, number(over(found, name, "libshm", "mimalloc")), number(memory(name))]
            for name in names])
        if timed == TIMED:
            found.target("Geometric mean over mimalloc's",
                         mean_over(found, timed, "libshm", "mimalloc"), "at most", 0.95, "×")
        if timed:
            worst = max(timed, key=lambda name: over(found, name, "libshm", "mimalloc"))
            found.target(f"Worst workload ({worst}) over mimalloc's",
                         over(found, worst, "libshm", "mimalloc"), "at most", 1.1, "×")
        worst = max(names, key=memory)
        found.target(f"Peak memory of the worst workload ({worst}) over mimalloc's",
                     memory(worst), "at most", 1.25, "×")
    if "threads" in names and "tcmalloc" in allocators:
        found.target("Short-lived threads over tcmalloc's time",
                     over(found, "threads", "libshm", "tcmalloc"), "at most", 1.25, "×")


def programs(bench: Bench, found: Findings) -> None:
    """Whole programs, with malloc served by each allocator"""
    names = bench.chosen(PROGRAMS)
    allocators = [name for name in bench.allocators if name in ("libshm", *PRELOADS)]
    for name in names:
        compare(bench, found, name, allocators)
    times = comparison(found, "ms", names, allocators, "ns", NS_PER_MS)
    if set(TIMED) <= set(names) and "mimalloc" in allocators:
        times.append(["geometric mean over mimalloc, without sparse"] + [
            number(mean_over(found, TIMED, allocator, "mimalloc")) for allocator in allocators])
    found.tables += [times, comparison(found, "Peak MiB", names, allocators, "peak_bytes", MIB)]
    if names and "libshm" in allocators:
        judge(found, names, allocators)

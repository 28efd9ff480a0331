"""Starts heaps and measuring programs. No process outlives the block that started it."""

import contextlib
import json
import os
import random
import shlex
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Iterator, Sequence, TypeVar, Union

from .machine import available_bytes
from .results import GIB

ALLOCATORS = ["libshm", "mimalloc", "tcmalloc", "jemalloc", "glibc", "boost"]
SOURCES = Path(__file__).resolve().parent.parent
INLINE = "inline"  # libshm again, with the fast paths compiled into the worker
TIMEOUT_SECONDS = 300

Command = Sequence[Union[str, Path]]
Environment = dict[str, str]
Figures = dict[str, float]
Item = TypeVar("Item")


class BenchError(Exception):
    """A measurement could not be taken."""


def default_environment() -> Environment:
    """This process's environment, less whatever would change an allocator's settings."""
    tuning = ("SHM_", "MIMALLOC_", "TCMALLOC_", "MALLOC_", "GLIBC_TUNABLES", "LD_PRELOAD")
    return {name: value for name, value in os.environ.items() if not name.startswith(tuning)}


def run(command: Command, environment: Environment) -> str:
    """Runs a command to its end and returns what it printed."""
    shown = shlex.join(map(str, command))
    try:
        done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, text=True,
                              capture_output=True, errors="replace", timeout=TIMEOUT_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BenchError(f"{shown}: {error}") from error
    if done.returncode != 0:
        raise BenchError(f"{shown} ended with status {done.returncode}: {done.stderr.strip()}")
    return done.stdout


@dataclass
class Heap:
    """A running broker's heap, and the programs that can be run on it."""

    build: Path
    environment: Environment

    def measure(self, program: str, arguments: str, **settings: str) -> Figures:
        command = [str(self.build / "bench/bin" / program), *arguments.split()]
        figures: Figures = json.loads(run(command, self.environment | settings))
        return figures

    def probe(self, arguments: str) -> Figures:
        return self.measure("probe", arguments)

    def tool(self, name: str, *arguments: str) -> str:
        return run([self.build / "bin" / name, *arguments], self.environment)

    def stat(self) -> dict[str, Any]:
        summary: dict[str, Any] = json.loads(self.tool("shmstat", "--json"))
        return summary

    @contextlib.contextmanager
    def background(self, arguments: str, program: str = "probe") -> Iterator[Figures]:
        """Runs a program that prints an empty line when it is ready and stops when its input ends.

        The figures are filled in after the block."""
        figures: Figures = {}
        command = [str(self.build / "bench/bin" / program), *arguments.split()]
        with subprocess.Popen(command, env=self.environment, text=True, stdin=subprocess.PIPE,
                              stdout=subprocess.PIPE, stderr=subprocess.PIPE) as probe:
            assert probe.stdout
            try:
                probe.stdout.readline()
                yield figures
                output, errors = probe.communicate(timeout=TIMEOUT_SECONDS)
            finally:
                probe.kill()
        if probe.returncode != 0:
            raise BenchError(f"{program} {arguments} failed: {errors.strip()}")
        figures.update(json.loads(output))


@dataclass
class Bench:
    """The settings of a run."""

    build: Path
    scratch: Path
    allocators: list[str]
    workloads: list[str]  # empty for all
    rounds: int
    ms: int
    shrink: int  # divides the sizes of the big heaps
    order: random.Random = field(default_factory=lambda: random.Random(1))

    @property
    def timing(self) -> str:
        return f"warm_ms={self.ms // 2} ms={self.ms}"

    def need_memory(self, needed: float) -> None:
        """Refuses a measurement that would bring on the kernel's out-of-memory killer."""
        if needed > available_bytes():
            raise BenchError(f"it needs {needed / GIB:.1f} GiB of free memory and there are "
                             f"{available_bytes() / GIB:.1f}; free some, or use --shrink")

    def chosen(self, workloads: Sequence[str]) -> list[str]:
        return [name for name in workloads if not self.workloads or name in self.workloads]

    def in_turn(self, items: Sequence[Item], rounds: int = 0) -> Iterator[Item]:
        """Each item once per round, shuffled so that none always follows the same other."""
        for _ in range(rounds or self.rounds):
            yield from self.order.sample(items, len(items))

    @contextlib.contextmanager
    def heap(self, limit: str = "16G", options: Sequence[str] = ()) -> Iterator[Heap]:
        """A fresh heap. Its daemon's command is a `cat`, so it ends when this process does."""
        environment = default_environment() | {"SHM_RUNTIME_DIR": str(self.scratch)}
        command = [str(self.build / "bin/shmd"), "--limit", limit, *options, "--",
                   "sh", "-c", 'echo "$SHM_HEAP"; exec cat']
        log = self.scratch / "shmd.log"
        with log.open("w") as errors, subprocess.Popen(
                command, env=environment, text=True, stdin=subprocess.PIPE,
                stdout=subprocess.PIPE, stderr=errors) as daemon:
            assert daemon.stdout
            name = daemon.stdout.readline().strip()
            if not name:
                raise BenchError(f"shmd did not start: {log.read_text().strip()}")
            yield Heap(self.build, environment | {"SHM_HEAP": name})

    def worker(self, allocator: str, arguments: str) -> Figures:
        """Runs a workload in a new process and, for libshm, on a new heap."""
        if allocator not in ("libshm", INLINE):
            no_heap = Heap(self.build, default_environment())
            return no_heap.measure(f"worker-{allocator}", arguments)
        with self.heap() as heap:
            return heap.measure(f"worker-{allocator}", arguments)

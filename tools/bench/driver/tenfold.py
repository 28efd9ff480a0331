"""The section that repeats every call and job under ten times the load, to see how each grows."""

import contextlib
import resource
import time
from dataclasses import dataclass

from .programs import Bench, Heap
from .results import NS_PER_MS, NS_PER_US, Findings, Table, number


@dataclass(frozen=True)
class Load:
    name: str
    option: str
    usual: int


LOADS = [Load("objects", "objects", 100_000), Load("holds", "holds", 10_000),
         Load("roots", "roots", 30_000), Load("finalizers", "finalizers", 10_000),
         Load("map keys", "keys", 100_000), Load("mutexes", "mutexes", 1_000),
         Load("log entries", "entries", 2_000), Load("clients", "clients", 100)]
FACTOR = 10
SCALES = (1, FACTOR)

# What must take time in proportion to a load, by the start of its label. All else needs none.
EVERY_LOAD = [load.option for load in LOADS]
WALKS = {
    "Making the load": EVERY_LOAD,
    "Broker: ": EVERY_LOAD,
    "shmstat": EVERY_LOAD,
    "shm_stats": EVERY_LOAD,
    "shm_collect": EVERY_LOAD,  # it looks in on the broker while it waits
    "shm_detach of": EVERY_LOAD,  # the kernel unmaps every page that was touched
    "shm_root_list": ["roots"],
    "shm_root_scan": ["roots"],
    "shm_root_count": ["roots"],
    "shm_map_iter_new": ["keys"],
    "shm_map_stats": ["keys"],
    "fork": ["holds"],
    "A long transaction": ["entries"],
    "The same while a second mutex": ["entries"],
    "Undoing a dead holder's": ["entries"],
}
# Bigger data misses the processor's caches more. This is about halfway to the next power of ten.
ALLOWANCE = 3

VIEWS = ["", "--check", "--classes", "--clients", "--roots", "--hashmaps", "--mutexes"]
IDLE_SECONDS = 20  # twice the broker's longest rest
IDLE = "idle"


def key(load: Load, scale: int, label: str = "") -> str:
    return f"{load.option}/{scale}" + (f"/{label}" if label else "")


def need(label: str, load: Load) -> int:
    is_walk = any(label.startswith(start) and load.option in options
                  for start, options in WALKS.items())
    return FACTOR if is_walk else 1


def children_ns() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (usage.ru_utime + usage.ru_stime) * 1e9


def view_ns(heap: Heap, view: str) -> float:
    """The least of up to three runs."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 200 * NS_PER_MS:
        began = children_ns()
        heap.tool("shmstat", *view.split())
        times.append(children_ns() - began)
    return min(times)


def measure(bench: Bench, found: Findings) -> None:
    """Every heap keeps its load to the end, so that all the idle brokers are watched at once."""
    answers = {}
    with contextlib.ExitStack() as running:
        heaps = {}
        for load, scale in [(load, scale) for load in LOADS for scale in SCALES]:
            heap = running.enter_context(bench.heap("4G"))
            broker = f"broker={heap.stat()['broker_pid']}"
            size = max(load.usual // bench.shrink, 1) * scale
            answers[key(load, scale)] = running.enter_context(heap.background(
                f"load {broker} {load.option}={size} job={max(size // FACTOR, 1)} "
                f"batch_us={8 * bench.ms}", "tenfold"))
            found.record(key(load, scale),
                         {f"shmstat {view}".strip(): view_ns(heap, view) for view in VIEWS})
            heaps[key(load, scale, IDLE)] = heap, broker
        with contextlib.ExitStack() as watching:
            for name, (heap, broker) in heaps.items():
                answers[name] = watching.enter_context(
                    heap.background(f"watch {broker}", "tenfold"))
            time.sleep(IDLE_SECONDS / bench.shrink)
    for name, figures in answers.items():
        found.record(name, figures)


def labels(found: Findings) -> list[str]:
    """Those of the calls and jobs, with the views last."""
    start = key(LOADS[0], 1) + "/"
    names = [name.removeprefix(start) for name in found.samples if name.startswith(start)]
    return sorted((name for name in names if not name.startswith(IDLE)),
                  key=lambda name: name.startswith("shmstat"))


def growth(found: Findings, label: str, load: Load) -> float:
    return found.ratio(key(load, FACTOR, label), key(load, 1, label))


def is_too_fast(found: Findings, label: str, load: Load) -> bool:
    return growth(found, label, load) > ALLOWANCE * need(label, load)


def growth_table(found: Findings) -> Table:
    def cell(label: str, load: Load) -> str:
        return (f"{growth(found, label, load):.1f}"
                + (f" of {FACTOR}" if need(label, load) > 1 else "")
                + (" (!)" if is_too_fast(found, label, load) else ""))

    return [["Growth under ten times the", *(load.name for load in LOADS), "Least µs", "Most µs"],
            *([label, *(cell(label, load) for load in LOADS),
               *(number(pick(found.median(key(load, scale, label)) for load in LOADS
                             for scale in SCALES) / NS_PER_US) for pick in (min, max))]
              for label in labels(found))]


def judge(found: Findings, shrink: int) -> None:
    def idle_percent(load: Load, scale: int) -> float:
        return 100 * found.median(key(load, scale, f"{IDLE}/share"))

    found.tables.append(
        [["Load", "Usual size", "Idle broker, % of a core", "At ten times the size"],
         *([load.name, number(max(load.usual // shrink, 1)),
            *(f"{idle_percent(load, scale):.2f}" for scale in SCALES)] for load in LOADS)])
    found.tables.append(growth_table(found))
    too_fast = [(label, load) for label in labels(found) for load in LOADS
                if is_too_fast(found, label, load)]
    if too_fast:
        found.tables.append(
            [["Grows faster than it needs", "With", "Usual µs", "At ten times", "Needs"],
             *([label, load.name,
                *(number(found.median(key(load, scale, label)) / NS_PER_US) for scale in SCALES),
                f"{need(label, load)}×"] for label, load in too_fast)])
    found.target("Calls and jobs that grow faster than they need", len(too_fast), "at most", 0, "")
    found.target("The busiest idle broker's share of a core",
                 max(idle_percent(load, scale) for load in LOADS for scale in SCALES),
                 "under", 1, "%")


def tenfold(bench: Bench, found: Findings) -> None:
    """Every call and job, under a usual load and ten times it"""
    measure(bench, found)
    judge(found, bench.shrink)

"""Sections on fresh memory: what it costs to get, and how soon it goes back."""

import time

from .programs import Bench, Heap
from .results import GIB, KIB, MIB, NS_PER_MS, NS_PER_US, Findings, number
from .speed import comparison

FILLS = {"64 B objects": 64, "4 KiB objects": 4 * KIB, "1 MiB objects": MIB}
SMALL_HEAPS = {"64 KiB": 64, "1 MiB": 1024, "16 MiB": 16 * 1024}  # in KiB
FILL_ROUNDS = 3
POLICIES = ["always", "never", "auto"]
POLICY_FILL = "4 KiB objects"
# Every two seconds, Linux tells a hypervisor of a part of the memory that has been freed.
COOLING_SECONDS = 5
ATTACHES_PER_ROUND = 15
ATTACH_FIGURES = {"attach_ns": "to a handle", "ns": "to a written object",
                  "again_ns": "the same, a second time"}
IDLE_SECONDS = 30
POLL_SECONDS = 0.5
RETURNED_PERCENT = 3


def fill_arguments(bench: Bench, row: str) -> str:
    return f"fill kib={GIB // KIB // bench.shrink} least={FILLS[row]} most={FILLS[row]}"


def fill(bench: Bench, found: Findings) -> None:
    allocators = [name for name in ("libshm", "mimalloc", "glibc") if name in bench.allocators]
    for row in FILLS:
        for allocator in bench.in_turn(allocators, min(bench.rounds, FILL_ROUNDS)):
            found.record(f"{row}/{allocator}", bench.worker(allocator, fill_arguments(bench, row)))
        if bench.shrink == 1 and {"libshm", "glibc"} <= set(allocators):
            found.target(f"Filling 1 GiB with {row}, over glibc's time",
                         found.ratio(f"{row}/libshm/ns", f"{row}/glibc/ns"), "at most", 1, "×")
    title = f"ms to fill {number(GIB / MIB / bench.shrink)} MiB"
    found.tables.append(comparison(found, title, list(FILLS), allocators, "ns", NS_PER_MS))


def huge_page_policies(bench: Bench, found: Findings) -> None:
    """A first fill follows a pause, so that it gets no memory that the last contender has freed."""
    rows = ["First fill", "At once again"]
    for policy in bench.in_turn(POLICIES, min(bench.rounds, FILL_ROUNDS)):
        time.sleep(COOLING_SECONDS / bench.shrink)
        for row in rows:
            with bench.heap(options=["--huge-pages", policy]) as heap:
                found.record(f"{row}/{policy}",
                             heap.measure("worker-libshm", fill_arguments(bench, POLICY_FILL)))
    found.tables.append(comparison(found, f"ms with {POLICY_FILL}, by --huge-pages", rows, POLICIES,
                                   "ns", NS_PER_MS))
    if bench.shrink == 1:
        best = min(found.median(f"{rows[0]}/{policy}/ns") for policy in ("always", "never"))
        found.target("First fill of 1 GiB, over the better fixed policy for huge pages",
                     found.median(f"{rows[0]}/auto/ns") / best, "at most", 1.15, "×")


def small_heaps(bench: Bench, found: Findings) -> None:
    for row, kib in SMALL_HEAPS.items():
        for allocator in bench.allocators:
            found.record(f"{row}/{allocator}",
                         bench.worker(allocator, f"fill kib={kib} least=8 most=1024"))
    found.tables.append(comparison(found, "Resident MiB, holding", list(SMALL_HEAPS),
                                   bench.allocators, "resident_bytes", MIB))
    with bench.heap() as heap:
        found.target("Resident in an empty heap",
                     heap.stat()["resident_bytes"] / MIB, "under", 2, " MiB")


def attach(bench: Bench, found: Findings) -> None:
    for _ in range(bench.rounds):
        with bench.heap() as heap:
            heap.stat()  # returns once the broker has started
            found.record("first", heap.probe("attach"))
            for _ in range(ATTACHES_PER_ROUND):
                found.record("later", heap.probe("attach"))
    found.tables.append([["µs from the call", *ATTACH_FIGURES.values()]] + [
        [label] + [found.cell(f"{key}/{figure}", NS_PER_US) for figure in ATTACH_FIGURES]
        for key, label in [("first", "A heap's first client"), ("later", "Later clients")]])
    every = sorted(found.samples["first/ns"] + found.samples["later/ns"])
    found.target("Attach and first allocation, median of all clients",
                 every[len(every) // 2] / NS_PER_US, "under", 300, " µs")


def cold(bench: Bench, found: Findings) -> None:
    """Fresh memory, small heaps and attaching"""
    fill(bench, found)
    if "libshm" in bench.allocators:
        huge_page_policies(bench, found)
    small_heaps(bench, found)
    attach(bench, found)


def wait_for_scavenger(heap: Heap, enough: float) -> tuple[float, float]:
    """Waits until little enough is resident, or time is up. Returns the bytes and the seconds."""
    start = time.monotonic()
    while True:
        resident, waited = heap.stat()["resident_bytes"], time.monotonic() - start
        if resident < enough or waited + POLL_SECONDS > IDLE_SECONDS:
            return resident, waited
        time.sleep(POLL_SECONDS)


def growth(bench: Bench, found: Findings) -> None:
    """Growing to 8 GiB under readers, and giving it back"""
    mib = 8 * GIB // MIB // bench.shrink
    bench.need_memory(1.1 * mib * MIB)
    command = f"growth mib={mib}"
    with bench.heap() as heap:
        with heap.background(command) as grown:
            heap.tool("shmctl", "trim")
            trimmed = heap.stat()["resident_bytes"]
        found.record("growth", grown)
    peak = grown["peak_bytes"]
    with bench.heap() as heap:
        with heap.background(command) as grown:
            idle, waited = wait_for_scavenger(heap, peak * RETURNED_PERCENT / 100)
        found.record("growth", grown)

    found.tables.append([
        ["Growth", ""],
        ["Seconds to allocate and write it all", found.cell("growth/ns", 1e9)],
        ["Reads through kept pointers, all correct", found.cell("growth/reads")],
        ["Peak resident GiB", found.cell("growth/peak_bytes", GIB)],
        ["Seconds left idle", number(waited)]])
    if bench.shrink == 1:
        found.target("Live bytes reached under readers",
                     found.median("growth/live_bytes") / GIB, "at least", 8, " GiB")
    found.target("Resident after shmctl trim, of the peak",
                 100 * trimmed / peak, "under", RETURNED_PERCENT, "%")
    found.target(f"Resident after at most {IDLE_SECONDS} s idle, of the peak",
                 100 * idle / peak, "under", RETURNED_PERCENT, "%")

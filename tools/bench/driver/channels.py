"""The section on channels: round trips, and streams of messages and of frames."""

from .programs import Bench
from .results import MIB, NS_PER_US, Findings

REPEATED_TRIPS = 200
FRAME_SIZES = {"1 MiB": MIB, "8 MiB": 8 * MIB}
FRAMES_IN_FLIGHT = 8
FRAME_KINDS = {"shm_alloc": "manual=1", "shm_new_uninit": "zeroed=0", "shm_new": "zeroed=1"}
FRAME_LENGTHS = 3  # of an ordinary run, and of its warm-up: a stream first has to grow its heap


def round_trips(bench: Bench, found: Findings) -> None:
    trips = {"chan-block": "1 MiB by channel", "socket-block": "1 MiB by Unix socket",
             "chan-echo poll=1": "64 B by channel, polling",
             "chan-echo poll=0": "64 B by channel, waiting", "pipe-echo": "64 B by pipe"}
    with bench.heap() as heap:
        for command in bench.in_turn(list(trips)):
            found.record(command, heap.probe(f"{command} ms={bench.ms}"))
        for _ in range(max(REPEATED_TRIPS // bench.shrink, 2)):
            found.record("repeated", heap.probe(f"chan-echo poll=0 ms={bench.ms // 2}"))
    found.tables.append([["Round trip", "µs"]] + [
        [label, found.cell(f"{command}/ns", NS_PER_US)] for command, label in trips.items()])
    found.target("1 MiB: a channel is faster than a socket",
                 found.ratio("socket-block/ns", "chan-block/ns"), "at least", 20, "×")
    found.target("64 B between busy processes, over a pipe's time",
                 found.ratio("chan-echo poll=1/ns", "pipe-echo/ns"), "under", 0.2, "×")
    means = found.samples["repeated/ns"]
    found.target(f"64 B, waiting: the slowest of {len(means)} runs over their median",
                 max(means) / found.median("repeated/ns"), "at most", 3, "×")


def messages(bench: Bench, found: Findings) -> None:
    kinds = {"Collected": "manual=0", "Manual": "manual=1"}
    ring = "A step of handoff"
    for kind in bench.in_turn([*kinds, ring]):
        with bench.heap() as heap:
            found.record(kind, heap.probe(f"stream {kinds[kind]} {bench.timing}") if kind in kinds
                         else heap.measure("worker-libshm", f"handoff {bench.timing}"))
    found.tables.append([["64 B, streamed", "ns"]] + [
        [kind, found.cell(f"{kind}/ns")] for kind in [*kinds, ring]])
    for kind in kinds:
        found.target(f"{kind} messages over a step of handoff",
                     found.ratio(f"{kind}/ns", f"{ring}/ns"), "at most", 4, "×")


def frames(bench: Bench, found: Findings) -> None:
    ms = FRAME_LENGTHS * bench.ms
    for label, size in FRAME_SIZES.items():
        for kind in bench.in_turn(list(FRAME_KINDS)):
            with bench.heap() as heap:
                found.record(f"{label}/{kind}", heap.probe(
                    f"stream size={size // bench.shrink} capacity={FRAMES_IN_FLIGHT} "
                    f"{FRAME_KINDS[kind]} warm_ms={ms} ms={ms}"))
        found.target(f"Unzeroed collected frames of {label} over manual ones",
                     found.ratio(f"{label}/shm_new_uninit/ns", f"{label}/shm_alloc/ns"),
                     "at most", 1.25, "×")
    found.tables.append([["µs for a streamed frame", *FRAME_KINDS]] + [
        [label] + [found.cell(f"{label}/{kind}/ns", NS_PER_US) for kind in FRAME_KINDS]
        for label in FRAME_SIZES])


def channels(bench: Bench, found: Findings) -> None:
    """Channels: round trips, and streams of messages and of frames"""
    round_trips(bench, found)
    messages(bench, found)
    frames(bench, found)

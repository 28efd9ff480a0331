"""Time the Python package against the standard library, and print the figures as JSON.

pass_array   An array goes to a worker through a multiprocessing.Queue; the worker reads its first
             and last elements and answers. The array is shared, or is plain and so is pickled.
make_buffer  A buffer is made, written once and dropped, in the heap or as a SharedMemory.

The contenders take turns, round by round. Run it under a heap: shmd -- python3 python_bench.py
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable
from multiprocessing.shared_memory import SharedMemory
from typing import Any, NamedTuple

import numpy

import libshm

ARRAY_BYTES = 100_000_000
BUFFER_BYTES = 4096
PASS_ARRAY_TARGET = 50
MAKE_BUFFER_TARGET = 20


class Contender(NamedTuple):
    action: Callable[[], None]
    repeats: int  # in each round

    def mean_ns(self) -> float:
        action = self.action
        start = time.perf_counter_ns()
        for _ in range(self.repeats):
            action()
        return round((time.perf_counter_ns() - start) / self.repeats, 1)


def compare(ours: Contender, peer: Contender, rounds: int) -> dict[str, Any]:
    ours.action()
    peer.action()
    ours_ns, peer_ns = zip(*((ours.mean_ns(), peer.mean_ns()) for _ in range(rounds)))
    speedup = statistics.median(peer_ns) / statistics.median(ours_ns)
    return {"libshm_ns": ours_ns, "peer_ns": peer_ns, "speedup": round(speedup, 1)}


def answer_arrays(arrays: multiprocessing.Queue[Any], answers: multiprocessing.Queue[Any]) -> None:
    while (array := arrays.get()) is not None:
        answers.put(int(array[0] + array[-1]))
        del array


def pass_array(heap: libshm.Heap, rounds: int) -> dict[str, Any]:
    context = multiprocessing.get_context("spawn")
    arrays, answers = context.Queue(), context.Queue()
    worker = context.Process(target=answer_arrays, args=(arrays, answers), daemon=True)
    worker.start()
    plain = numpy.ones(ARRAY_BYTES, numpy.uint8)
    shared = heap.share(plain)

    def hand_over(array: object) -> None:
        arrays.put(array)
        if answers.get(timeout=60) != 2:
            raise RuntimeError("the worker saw other contents than were sent")

    figures = compare(Contender(lambda: hand_over(shared), 200),
                      Contender(lambda: hand_over(plain), 1), rounds)
    arrays.put(None)
    worker.join()
    return {"bytes": ARRAY_BYTES, "peer": "pickling through a Queue",
            "target": PASS_ARRAY_TARGET, **figures}


def make_buffer(heap: libshm.Heap, rounds: int) -> dict[str, Any]:
    def in_heap() -> None:
        heap.new(BUFFER_BYTES)[0] = 1

    def in_segment() -> None:
        segment = SharedMemory(create=True, size=BUFFER_BYTES)
        segment.buf[0] = 1
        segment.close()
        segment.unlink()

    # Enough buffers in a round that the collections they cause are part of the time.
    figures = compare(Contender(in_heap, 100_000), Contender(in_segment, 2_000), rounds)
    return {"bytes": BUFFER_BYTES, "peer": "multiprocessing.shared_memory",
            "target": MAKE_BUFFER_TARGET, **figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5, help="default: %(default)s")
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be at least 1")
    with libshm.attach() as heap:
        buffers = make_buffer(heap, rounds)
        print(json.dumps({"pass_array": pass_array(heap, rounds), "make_buffer": buffers}))


if __name__ == "__main__":
    main()

"""Time the Python package's calls against their usual alternatives, and print the figures as JSON.

pass_array   An array goes to a worker through a multiprocessing.Queue; the worker reads its first
             and last elements and answers. The array is shared, or is plain and so is pickled.
make_buffer  A buffer is made, written once and dropped, in the heap or as a SharedMemory.
messages     Small tuples stream to a worker, which checks them, through a channel or a Queue.
get, set     Small dicts are read or written under random keys, in heap.dict and in its peers.

The contenders take turns, round by round. Run it under a heap: shmd -- python3 calls.py ROUNDS
"""

from __future__ import annotations

import json
import multiprocessing
import random
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.shared_memory import SharedMemory
from typing import Any, NamedTuple

import diskcache
import numpy

import libshm

ARRAY_BYTES = 100_000_000
BUFFER_BYTES = 4096
QUEUE_CAPACITY = 1024
DICT_KEYS = 5_000

Samples = dict[str, list[float]]  # each contender's nanoseconds for one step, in each round


class Contender(NamedTuple):
    action: Callable[[], None]
    repeats: int  # in each round
    steps: int = 1  # in each action

    def mean_ns(self) -> float:
        action = self.action
        start = time.perf_counter_ns()
        for _ in range(self.repeats):
            action()
        return round((time.perf_counter_ns() - start) / self.repeats / self.steps, 1)


def compare(contenders: dict[str, Contender], rounds: int) -> Samples:
    samples: Samples = {name: [] for name in contenders}
    for contender in contenders.values():
        contender.action()
    for _ in range(rounds):
        for name, contender in contenders.items():
            samples[name].append(contender.mean_ns())
    return samples


def answer_arrays(arrays: multiprocessing.Queue[Any], answers: multiprocessing.Queue[Any]) -> None:
    while (array := arrays.get()) is not None:
        answers.put(int(array[0] + array[-1]))
        del array


def pass_array(heap: libshm.Heap, rounds: int) -> Samples:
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

    samples = compare({"libshm": Contender(lambda: hand_over(shared), 200),
                       "pickling through a Queue": Contender(lambda: hand_over(plain), 1)}, rounds)
    arrays.put(None)
    worker.join()
    return samples


def make_buffer(heap: libshm.Heap, rounds: int) -> Samples:
    def in_heap() -> None:
        heap.new(BUFFER_BYTES)[0] = 1

    def in_segment() -> None:
        segment = SharedMemory(create=True, size=BUFFER_BYTES)
        segment.buf[0] = 1
        segment.close()
        segment.unlink()

    # Enough buffers in a round that the collections they cause are part of the time.
    return compare({"libshm": Contender(in_heap, 100_000),
                    "shared_memory": Contender(in_segment, 2_000)}, rounds)


def check_messages(receive: Callable[[], Any], answer: Callable[[int], None]) -> None:
    """Answer the last message of each stream with the sum of the stream's numbers."""
    total = 0
    while (message := receive()) is not None:
        total += message[1]
        if message[1] == 0:
            answer(total)
            total = 0


def messages(heap: libshm.Heap, rounds: int) -> Samples:
    context = multiprocessing.get_context("spawn")
    channels = heap.channel(QUEUE_CAPACITY), heap.channel(1)
    queues = context.Queue(QUEUE_CAPACITY), context.Queue(1)
    workers = [context.Process(target=check_messages, args=ends, daemon=True) for ends in (
        (channels[0].recv, channels[1].send), (queues[0].get, queues[1].put))]
    for worker in workers:
        worker.start()

    def stream(send: Callable[[Any], None], answer: Callable[[], int], count: int) -> Contender:
        def action() -> None:
            for number in reversed(range(count)):
                send(("resize", number, 0.5))
            if answer() != sum(range(count)):
                raise RuntimeError("the worker got other messages than were sent")
        return Contender(action, 1, count)

    samples = compare({"libshm": stream(channels[0].send, channels[1].recv, 100_000),
                       "Queue": stream(queues[0].put, queues[1].get, 15_000)}, rounds)
    channels[0].send(None)
    queues[0].put(None)
    for worker in workers:
        worker.join()
    return samples


def dicts(heap: libshm.Heap, rounds: int) -> dict[str, Samples]:
    entries = {f"user:{number}": {"id": number, "name": f"name {number}", "score": number / 7}
               for number in range(DICT_KEYS)}
    order = random.Random(1).sample(list(entries.items()), DICT_KEYS)

    def get(store: Any, repeats: int, steps: int) -> Contender:
        def action() -> None:
            for key, _ in order[:steps]:
                found = store[key]
            if found != order[steps - 1][1]:
                raise RuntimeError("a dict gave another value than was set")
        return Contender(action, repeats, steps)

    def set_(store: Any, repeats: int, steps: int) -> Contender:
        def action() -> None:
            for key, value in order[:steps]:
                store[key] = value
        return Contender(action, repeats, steps)

    # diskcache is given memory for its files, so that it is not slowed by this machine's disk.
    with multiprocessing.Manager() as manager, tempfile.TemporaryDirectory(dir="/dev/shm") as path:
        stores = {"libshm": (heap.dict(), 20, DICT_KEYS),
                  "Manager().dict": (manager.dict(), 1, DICT_KEYS // 2),
                  "diskcache": (diskcache.Cache(path), 1, DICT_KEYS // 2)}
        for store, _, _ in stores.values():
            set_(store, 1, DICT_KEYS).action()
        return {label: compare({name: kind(*each) for name, each in stores.items()}, rounds)
                for label, kind in (("get", get), ("set", set_))}


def main(rounds: int) -> None:
    with libshm.attach() as heap:
        results = {each.__name__: each(heap, rounds) for each in (make_buffer, messages)}
        print(json.dumps(results | dicts(heap, rounds) | {"pass_array": pass_array(heap, rounds)}))


if __name__ == "__main__":
    main(int(sys.argv[1]))

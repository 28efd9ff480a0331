"""Print, as JSON, the private memory that a forked worker gains by reading a whole dataset.

The dataset is 500,000 small dicts, in a heap.list and then in an ordinary list.
Run it under a heap: shmd -- python3 list_growth.py
"""

from __future__ import annotations

import json
import multiprocessing
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import libshm

ITEMS = 500_000


def records() -> Iterator[dict[str, Any]]:
    for number in range(ITEMS):
        yield {"file": f"images/{number:08}.jpg", "label": number % 1000, "weight": number / 3}


def private_bytes() -> int:
    rollup = Path("/proc/self/smaps_rollup").read_text()
    return 1024 * sum(map(int, re.findall(r"Private_\w+: +(\d+)", rollup)))


def growth(dataset: Sequence[Any]) -> int:
    context = multiprocessing.get_context("fork")
    answers, answer = context.Pipe()

    def read_all() -> None:
        before = private_bytes()
        labels = sum(dataset[index]["label"] for index in range(len(dataset)))
        answer.send((labels, private_bytes() - before))

    worker = context.Process(target=read_all)
    worker.start()
    answer.close()
    labels, grown = answers.recv()
    worker.join()
    if labels != sum(number % 1000 for number in range(ITEMS)):
        raise RuntimeError("the worker read other items than were stored")
    return int(grown)


if __name__ == "__main__":
    with libshm.attach() as heap:
        print(json.dumps({"libshm": [growth(heap.list(records()))],
                          "list": [growth(list(records()))]}))

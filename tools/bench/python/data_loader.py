"""Print, as JSON, the nanoseconds that a PyTorch DataLoader takes for each batch.

Two workers make batches of 32 images of 3 x 224 x 224 floats, and the consumer reads every byte.
The time is an epoch's, with the starting of its workers. One loader has PyTorch's defaults. The
other has its dataset and its batches in the heap.

Run it under a heap: shmd -- python3 data_loader.py ROUNDS
"""

from __future__ import annotations

import json
import sys
import time
from typing import Any

import torch

import libshm

IMAGES = 256
SHAPE = (3, 224, 224)
BATCH = 32
BATCHES = 64


def batch_ns(tensors: tuple[Any, Any], collate: object) -> float:
    order = torch.randint(IMAGES, (BATCHES * BATCH,)).tolist()
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*tensors), BATCH,
                                         sampler=order, num_workers=2, collate_fn=collate)
    start = time.perf_counter_ns()
    for images, labels in loader:
        if not torch.equal(images.flatten(1).sum(1).sign(), labels.sign()):
            raise RuntimeError("a batch has other contents than the dataset")
    return (time.perf_counter_ns() - start) / BATCHES


def main(rounds: int) -> None:
    torch.set_num_threads(1)
    labels = torch.arange(IMAGES) % 3 - 1.0
    plain = labels.view(-1, 1, 1, 1) * torch.rand(IMAGES, *SHAPE), labels
    samples: dict[str, list[float]] = {"libshm": [], "the default": []}
    with libshm.attach() as heap:
        shared = heap.share(plain)
        for _ in range(rounds):
            samples["the default"].append(batch_ns(plain, None))
            with heap.transit_scope():
                samples["libshm"].append(batch_ns(shared, heap.collate))
    print(json.dumps(samples))


if __name__ == "__main__":
    main(int(sys.argv[1]))

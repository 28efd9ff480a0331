"""Train a small model from a PyTorch DataLoader whose dataset and batches lie in the heap.

    shmd -- python3 loader.py

However many workers there are, and however they are started, there is one copy of the dataset. Each
batch is stacked in the heap and reaches the trainer as a reference. Nothing is left behind if the
loop is left early, or if any process is killed.
"""

from __future__ import annotations

import argparse
from typing import Any

import torch

import libshm

CLASSES = 10
SHAPE = (3, 32, 32)


class Images:
    """A map-style dataset. Replace what __init__ makes up with your own data."""

    def __init__(self, heap: libshm.Heap, count: int) -> None:
        labels = torch.randint(CLASSES, (count,))
        patterns = torch.randn(CLASSES, *SHAPE)
        self.pixels = heap.share(patterns[labels] + 4 * torch.randn(count, *SHAPE))
        # Each worker would come to have its own copy of an ordinary list, because reading an item
        # writes to its reference count.
        self.records = heap.list({"file": f"{index:06}.png", "label": int(label)}
                                 for index, label in enumerate(labels))

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        return self.pixels[index], self.records[index]["label"]


def train(heap: libshm.Heap, dataset: Images, epochs: int, workers: int) -> None:
    loader = torch.utils.data.DataLoader(dataset, batch_size=64, shuffle=True, num_workers=workers,
                                         collate_fn=heap.collate)
    model = torch.nn.Sequential(torch.nn.Flatten(),
                                torch.nn.Linear(dataset.pixels[0].numel(), CLASSES))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
    for epoch in range(epochs):
        total = 0.0
        # The scope frees the batches that workers have prepared, if the loop never gets to them.
        with heap.transit_scope():
            for images, labels in loader:
                loss = torch.nn.functional.cross_entropy(model(images), labels)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                total += loss.item()
        print(f"epoch {epoch}: loss {total / len(loader):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=4096)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with libshm.attach() as heap:
        train(heap, Images(heap, arguments.samples), arguments.epochs, arguments.workers)


if __name__ == "__main__":
    main()

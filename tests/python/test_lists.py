"""heap.list."""

import random
from collections.abc import Sequence

import numpy
import pytest

import libshm
from support import as_worker_gets, live, served


def test_a_list_is_a_read_only_sequence_of_items_of_any_size(heap):
    sizes = random.Random(1).choices([0, 10, 300, 4070, 4090, 70_000], [5, 5, 5, 2, 2, 1], k=400)
    values = [{"number": number, "text": "x" * size} for number, size in enumerate(sizes)]
    items = heap.list(iter(values))
    heap.collect()
    assert isinstance(items, Sequence) and len(items) == 400 and list(items) == values
    assert items[-1] == items[numpy.int64(399)] == values[-1] and items[::-7] == values[::-7]
    assert values[5] in items and items.index(values[5]) == 5
    assert next(reversed(items)) == values[-1] and not heap.list([])
    items[0]["number"] = "changed"
    assert items[0] == values[0]
    for index, error in [(400, IndexError), (-401, IndexError), (1 << 70, IndexError),
                         ("0", TypeError)]:
        with pytest.raises(error):
            items[index]
    with pytest.raises(TypeError):
        items[0] = 1
    with pytest.raises(TypeError):
        libshm.List()


def test_a_list_travels_as_itself_and_keeps_its_items_objects(heap):
    heap.roots["items"] = heap.list([heap.channel(1), {"array": numpy.zeros(2)}, *range(9000)])
    heap.collect()
    items = as_worker_gets(heap.roots.pop("items"))
    items[0].send("through")
    items[1]["array"][0] = 4
    assert type(items) is libshm.List and items[0].recv() == "through"
    assert items[1]["array"][0] == 4
    del items
    assert live(heap) == (0, 0)


def test_a_list_that_cannot_be_finished_leaves_nothing():
    with served("small", "4M") as heap:
        with pytest.raises(TypeError):
            heap.list([b"x" * 9000, (n for n in ())])
        with pytest.raises(MemoryError):
            heap.list(b"x" * 3000 for _ in range(3000))
        assert live(heap) == (0, 0)

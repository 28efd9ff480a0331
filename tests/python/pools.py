"""A program that sends arrays through both kinds of pool: pools.py START_METHOD..."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy

import libshm


def fill(row):
    row += 1
    return row[::2]


def make(heap):
    return heap.share(numpy.arange(100_000))


def exercise(heap, pool):
    array = heap.array((4, 100_000), "int32")
    array[:] = [[10], [20], [30], [40]]
    halves = list(pool.map(fill, list(array)))
    assert (array == [[11], [21], [31], [41]]).all(), "a worker's write was not seen"
    assert all(map(numpy.shares_memory, halves, array)), "an array came back as a copy"
    made, = pool.map(make, [heap])
    assert made[-1] == 99_999 and libshm.is_shared(made)


def main():
    with libshm.attach(create=True) as heap:
        for method in sys.argv[1:]:
            context = multiprocessing.get_context(method)
            with context.Pool(1) as pool:
                exercise(heap, pool)
            with ProcessPoolExecutor(1, context) as executor:
                exercise(heap, executor)
            print(method)


if __name__ == "__main__":
    main()

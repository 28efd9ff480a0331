"""heap.share keeps what it is given whole, or refuses it."""

import collections
import ctypes
import mmap

import numpy
import pytest

import libshm
from support import as_worker_gets


def routes(heap, value):
    """The value as a worker, a root's reader and a channel's receiver get it."""
    channel = heap.channel(1)
    channel.send(value)
    heap.roots["value"] = value
    return as_worker_gets(value), heap.roots["value"], channel.recv()


def test_a_masked_array_keeps_and_shares_its_mask(heap):
    source = numpy.ma.array(numpy.arange(9000.0), fill_value=-1, hard_mask=True)
    source[0] = numpy.ma.masked
    shared = heap.share(source)
    assert shared.mean() == source.mean() and libshm.is_shared(shared)
    for index, arrived in enumerate(routes(heap, shared[1:])):
        assert arrived.fill_value == -1 and arrived.hardmask
        arrived[index] = numpy.ma.masked
        arrived[-1] += 1
    assert shared.count() == 9000 - 4 and shared[-1] == 8999 + 3
    assert not libshm.is_shared(as_worker_gets(shared[:9] + 1))


def test_a_masked_array_with_nothing_masked_can_be_masked_later(heap):
    shared = heap.share(numpy.ma.array([1, 2], "u1"))
    as_worker_gets(shared)[0] = numpy.ma.masked
    assert shared.tolist() == [None, 2]


def test_a_record_array_keeps_its_attributes(heap):
    shared = heap.share(numpy.rec.fromarrays([numpy.zeros(9000), numpy.ones(9000)], names="x,y"))
    for arrived in routes(heap, shared):
        arrived.x += arrived.y
    assert shared.x[-1] == shared[-1].x == 3


def test_private_subclasses_in_a_root_stay_private(heap):
    heap.roots["x"] = numpy.ma.array([1]), numpy.rec.array([(1, 2)])
    assert not any(map(libshm.is_shared, heap.roots["x"]))


def test_containers_keep_their_types_and_their_other_members(heap):
    Pair = collections.namedtuple("Pair", "left right")
    array = numpy.ones(3)
    source = collections.OrderedDict(pair=Pair(array, [array, "text"]), numbers=[1, 2], none=None)
    source["itself"] = source
    shared = heap.share(source)
    assert type(shared) is type(source) and shared["itself"] is shared
    assert libshm.is_shared(shared["pair"].left) and shared["pair"].right[0] is shared["pair"].left
    assert (shared["pair"].right[1], shared["numbers"], shared["none"]) == ("text", [1, 2], None)
    assert source["pair"].left is array
    assert type(heap.share((array,))) is tuple and heap.share([[1], [2.5]]).shape == (2, 1)


def test_what_would_lose_something_is_refused(heap):
    class Metres(numpy.ndarray):
        pass

    class Labelled:
        def __array__(self):
            return numpy.ones(2)

        def __array_ufunc__(self, *arguments, **options):
            return NotImplemented

    metres = numpy.ones(2).view(Metres)
    for value in (metres, [metres], numpy.ma.array(metres), numpy.char.array(["a"]), Labelled(),
                  [1, "a"], [2**53 + 1, 0.5], [b"a\0"], [1.0, numpy.ma.masked], {"a": 1}, None,
                  {"a": numpy.array([{}])}, [Labelled()], collections.deque([1, "a"]),
                  collections.deque([numpy.ma.array([1], mask=True)])):
        with pytest.raises(TypeError):
            heap.share(value)
    assert numpy.isnan(heap.share([1, float("nan")])[1]) and heap.share(2.5) == 2.5


def test_what_numpy_converts_with_no_loss_is_shared(heap):
    class Dataset:
        def __init__(self, values):
            self.values = values

        def __array__(self):
            return self.values

    zeros = numpy.zeros(2)
    for value in (Dataset(zeros), mmap.mmap(-1, 2), (ctypes.c_int * 2)(), memoryview(zeros),
                  collections.deque([0, 0.0])):
        shared = heap.share(value)
        assert libshm.is_shared(shared) and shared.tolist() == [0, 0]
    assert heap.share(collections.deque([zeros, zeros])).shape == (2, 2)
    assert heap.share(Dataset(numpy.ma.array([1, 2], mask=[1, 0]))).tolist() == [None, 2]

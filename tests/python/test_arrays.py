"""NumPy arrays in the heap."""

import copy
import os
import pickle

import numpy
import pytest
from numpy.lib.stride_tricks import as_strided

import libshm
from support import for_worker, live, run_python

DTYPES = ["?", "u1", ">i4", "f2", "g", "c16", "S5", "U3", "U", "V7", "V0", "M8[ns]", "m8[s]",
          "(2,3)f4", [("id", "i2"), ("at", "f8", (2,))], []]


def reloaded(value, protocol=None):
    return pickle.loads(pickle.dumps(value, protocol))


def test_any_dtype_shape_and_order_match_numpy_zeros(heap):
    for dtype in DTYPES:
        for shape in [(), 0, 5, (2, 0, 3), [3, 4], numpy.array([2, 2]), numpy.int8(3)]:
            for order in "CF":
                expected = numpy.zeros(shape, dtype, order)
                array = reloaded(heap.array(shape, dtype, order))
                assert (array.shape, array.dtype) == (expected.shape, expected.dtype)
                assert array.tobytes() == expected.tobytes()
                assert array.flags[order] and array.flags.aligned and libshm.is_shared(array)


def test_bad_arrays_are_refused(heap):
    for arguments, error in [((1, object), TypeError), ((1, [("a", "O")]), TypeError),
                             ((1, "nonsense"), TypeError), ((1.5,), TypeError),
                             (((-1, -1),), ValueError), ((2, "u1", "X"), ValueError),
                             (((1 << 40, 1 << 40),), MemoryError)]:
        with pytest.raises(error):
            heap.array(*arguments)


def test_share_copies_once_and_keeps_the_order(heap, other_heap):
    source = numpy.asfortranarray(numpy.arange(12).reshape(3, 4))
    shared = heap.share(source)
    assert shared.flags.f_contiguous and (shared == source).all()
    assert not numpy.shares_memory(shared, source)
    assert numpy.shares_memory(heap.share(numpy.asarray(shared)[1:]), shared)
    assert not numpy.shares_memory(other_heap.share(shared), shared)
    assert heap.share(source[::2, ::-2]).tolist() == [[3, 1], [11, 9]]


def test_every_kind_of_view_pickles_as_that_view(heap):
    array = heap.share(numpy.arange(6000).reshape(10, 20, 30))
    views = [array, array.T, array[3], array[::-1, 5:, ::-7], array[..., None], array[9, 19, 29:],
             array[1, 1, 1, ...], array.reshape(-1), array.view("u1"), array.diagonal(),
             array[:1].squeeze(), array[:1, :1, :1].squeeze(), array.view("c8").imag,
             numpy.broadcast_to(array[0, 0], (500, 30), subok=True),
             as_strided(array, (5, 5), (8, 8), subok=True)]
    for view in views:
        for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
            assert len(sent := for_worker(view, protocol)) < 600
            for data in (sent, pickle.dumps(view, protocol)):
                assert pickle.loads(data).__array_interface__ == view.__array_interface__
    assert reloaded(array[10:, ::-1]).shape == (0, 20, 30)
    assert reloaded(array[10:, :1].squeeze()).shape == (0, 30)


def test_a_read_only_view_arrives_read_only(heap):
    array = heap.array(4)
    view = array[1:]
    view.flags.writeable = False
    heap.roots["view"] = view
    array[1] = 7
    for arrived in (reloaded(view), heap.roots["view"]):
        assert arrived[0] == 7
        with pytest.raises(ValueError, match="read-only"):
            arrived[0] = 1


def test_derived_arrays_are_private_and_pickle_by_value(heap):
    array = heap.share(numpy.arange(6.0))
    for derived in (array + 1, array.copy(), array[[0, 2]], array.astype("i4"), numpy.sort(array),
                    copy.copy(array), copy.deepcopy(array), numpy.concatenate([array, array])):
        assert not libshm.is_shared(derived)
        arrived = reloaded(derived)
        assert type(arrived) is numpy.ndarray and (arrived == derived).all()
    assert heap.stats().roots == 0
    assert type(array + 1) is numpy.ndarray and type(array.sum()) is numpy.float64


def test_arithmetic_in_place_stays_shared(heap):
    array = original = heap.array(3)
    array += 2
    assert numpy.multiply(array, 3, out=array) is original
    assert isinstance(array, libshm.SharedArray) and reloaded(array).tolist() == [6, 6, 6]


def test_an_array_outlives_its_wrapper_and_its_handle(heap):
    assert run_python("""
        import numpy
        with libshm.attach() as heap:
            arrays = [numpy.asarray(heap.array(100_000)[5:]),
                      numpy.ndarray(100_000, float, buffer=heap.new(800_000)),
                      numpy.frombuffer(heap.new(800_000))]
            for array in arrays:
                array[:] = 4
            heap.collect()
            heap.trim()
        del heap
        print(all((array == 4).all() for array in arrays))
    """) == b"True\n"


def test_100000_arrays_need_no_more_descriptors_than_one(heap):
    arrays = [heap.array(4)]
    descriptors = len(os.listdir("/proc/self/fd"))
    arrays += [heap.array(4) for _ in range(99_999)]
    assert len(os.listdir("/proc/self/fd")) == descriptors
    assert live(heap)[0] == 100_000
    del arrays
    assert live(heap) == (0, 0)

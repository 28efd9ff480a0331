"""Roots, and the values that roots and channels carry."""

import pickle
import tracemalloc

import numpy
import pytest

import libshm
from support import MIB, exit_code, fork, live


class Blob:
    """A type that offers its bytes out of band."""

    def __init__(self, data):
        self.data = data

    def __reduce_ex__(self, protocol):
        return Blob, (pickle.PickleBuffer(self.data),)


def test_roots_are_a_mapping(heap):
    values = {"a": None, "b": [1, {"x": 2.5}], "caf\u00e9 \udcff": b"x" * MIB, "n" * 255: 0}
    heap.roots.update(values)
    assert heap.roots == values and list(heap.roots) == list(values)
    assert "a" in heap.roots and heap.roots.pop("a") is None and heap.roots.pop("a", 5) == 5
    assert heap.roots.popitem() == ("b", values["b"])
    heap.roots.clear()
    assert len(heap.roots) == 0 and live(heap) == (0, 0)


def test_impossible_names_are_absent_and_cannot_be_set(heap):
    heap.roots["a"] = 1
    for name in ("", "a\0b", "n" * 256, ".libshm-transit/x", "\ud800", 7, b"a"):
        assert name not in heap.roots
        for use in (heap.roots.__getitem__, heap.roots.__delitem__, heap.roots.pop):
            with pytest.raises(KeyError):
                use(name)
        with pytest.raises(ValueError if isinstance(name, str) else TypeError):
            heap.roots[name] = 2
    assert heap.roots == {"a": 1}


def test_iteration_skips_roots_that_vanish(heap):
    heap.roots.update(a=1, b=2, c=3)
    values = iter(heap.roots.values())
    assert next(values) == 1
    del heap.roots["b"]
    assert list(values) == [3]


def test_a_value_that_cannot_be_pickled_changes_nothing(heap):
    heap.roots["x"] = 1
    before = live(heap)
    with pytest.raises(TypeError):
        heap.roots["x"] = [numpy.ones(1000), (n for n in ())]
    assert heap.roots["x"] == 1 and live(heap) == before


def test_a_values_buffers_and_arrays_are_placed_in_the_heap(heap):
    mine = heap.array(10)
    heap.roots["value"] = [Blob(bytearray(b"one")), numpy.arange(9)[::3], mine[2:],
                           Blob(b"two"), heap.channel(1), heap.new(7), Blob(b"")]
    assert heap.stats().roots == 1
    heap.collect()
    one, plain, shared, two, channel, buffer, empty = heap.roots["value"]
    assert all(map(libshm.is_shared, [one.data, plain, shared, two.data, buffer]))
    assert [bytes(blob.data) for blob in (one, two, empty)] == [b"one", b"two", b""]
    assert two.data.readonly and len(buffer) == 7
    plain[0] = shared[0] = 8
    channel.send("through")
    assert heap.roots["value"][1].tolist() == [8, 3, 6] and mine[2] == 8
    assert heap.roots["value"][4].recv(0) == "through"


def test_a_value_keeps_its_parts_alive_and_no_longer(heap):
    heap.roots["value"] = {"array": heap.share([1, 2, 3])}
    assert live(heap)[0] == 2
    array = heap.roots.pop("value")["array"]
    assert live(heap)[0] == 1 and array.tolist() == [1, 2, 3]


def test_object_arrays_and_subclasses_arrive_whole(heap):
    heap.roots["x"] = numpy.array([{}, None]), numpy.ma.array([1, 2], mask=[0, 1])
    assert [array.tolist() for array in heap.roots["x"]] == [[{}, None], [1, None]]


def test_another_heaps_memory_is_copied_and_its_channels_are_refused(heap, other_heap):
    heap.roots["x"] = other_heap.share([1, 2]), other_heap.new(3)
    with pytest.raises(ValueError, match="another heap"):
        heap.roots["y"] = other_heap.channel(1)
    assert live(other_heap) == (0, 0)
    array, buffer = heap.roots["x"]
    assert (array.tolist(), len(buffer)) == ([1, 2], 3)


def test_wait_returns_what_another_process_sets(heap):
    with pytest.raises(TimeoutError):
        heap.roots.wait("answer", 0.01)
    child = fork(lambda: heap.roots.update(answer=heap.roots.wait("question") + 1))
    heap.roots["question"] = 41
    assert heap.roots.wait("answer") == 42 and exit_code(child) == 0


def test_racers_in_setdefault_agree(heap):
    def race(racer):
        for index in range(100):
            heap.roots.setdefault(f"{index}", numpy.zeros(3, int))[racer] = 1

    children = [fork(lambda: race(racer)) for racer in range(3)]
    assert [exit_code(child) for child in children] == [0, 0, 0]
    assert [array.tolist() for array in heap.roots.values()] == [[1, 1, 1]] * 100


def test_c_finds_a_buffer_as_itself(heap, c_call):
    heap.roots["buffer"] = buffer = heap.new(100)
    assert c_call("shm_root_get", b"buffer") == buffer.ref


def test_objects_made_in_c_arrive_as_buffers(heap, c_call):
    manual = c_call("shm_calloc", 1, 64)
    for name, ref in [(b"manual", manual), (b"plain", c_call("shm_new", 64, 0)),
                      (b"linked", c_call("shm_new", 64, 2))]:
        c_call("shm_root_set", name, ref)
    found = {name: (bytes(buffer), buffer.readonly) for name, buffer in heap.roots.items()}
    assert found == {"manual": (bytes(64), False), "plain": (bytes(64), False),
                     "linked": (bytes(64), True)}
    c_call("shm_free", manual)
    with pytest.raises(ReferenceError):
        heap.roots["manual"]


def test_counting_testing_and_popping_list_no_names_and_skip_references_in_transit(heap):
    buffer = heap.new(1)
    with heap.transit_scope():
        pickle.dumps(buffer)
        assert not heap.roots and len(heap.roots) == 0
        with pytest.raises(KeyError):
            heap.roots.popitem()
        names = [f"{number}" for number in range(3000)]
        heap.roots.update(dict.fromkeys(names, 1))
        tracemalloc.start()
        try:
            assert heap.roots and len(heap.roots) == len(names)
            popped = [heap.roots.popitem()]
            assert tracemalloc.get_traced_memory()[1] < 10_000
        finally:
            tracemalloc.stop()
        while heap.roots:
            popped.append(heap.roots.popitem())
    assert dict(popped) == dict.fromkeys(names, 1)

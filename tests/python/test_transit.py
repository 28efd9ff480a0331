"""Pickled references."""

import pickle
import weakref

import pytest

import libshm
from support import live, run_python, served, wait_until

SEND = """
    import pickle, sys
    buffer = libshm.attach().new(5)
    buffer[:] = b"hello"
    sys.stdout.buffer.write(pickle.dumps(buffer))
"""


def test_a_reference_outlives_its_sender(heap):
    data = run_python(SEND)
    assert live(heap)[0] == 1 and list(heap.roots) == []
    assert bytes(pickle.loads(data)) == b"hello"
    assert live(heap) == (0, 0)


def test_a_reference_that_is_never_loaded_lapses(heap, monkeypatch):
    monkeypatch.setenv("SHM_TRANSIT_TIMEOUT", "0.02")
    from_elsewhere = run_python(SEND)
    monkeypatch.delenv("SHM_TRANSIT_TIMEOUT")
    libshm.set_transit_timeout(0.02)
    from_here = pickle.dumps(heap.new(10))
    wait_until(lambda: live(heap) == (0, 0))
    for data in (from_elsewhere, from_here):
        with pytest.raises(libshm.LapsedError, match="lapsed"):
            pickle.loads(data)


def test_a_second_load_raises_and_harms_nothing(heap):
    data = pickle.dumps(heap.new(10))
    first = pickle.loads(data)
    with pytest.raises(libshm.LapsedError, match="loaded before"):
        pickle.loads(data)
    assert live(heap)[0] == 1 and len(first) == 10


def test_views_of_one_buffer_need_one_ticket(heap):
    data = pickle.dumps(list(heap.array((50, 2))))
    assert heap.stats().roots == 1
    assert len(pickle.loads(data)) == 50 and heap.stats().roots == 0


def test_a_reference_does_not_load_from_a_successor_heap():
    with served("default") as heap:
        pickles = [pickle.dumps(heap.new(10)), pickle.dumps(heap)]
    with pytest.raises(libshm.LapsedError, match="no longer served"):
        pickle.loads(pickles[0])
    with served("default"):
        for data in pickles:
            with pytest.raises(libshm.LapsedError, match="no longer served"):
                pickle.loads(data)


def test_objects_of_a_replaced_heap_stay_usable():
    with served("default") as heap:
        old = heap.new(3)
        old[:] = b"old"
    with served("default") as heap:
        heap.roots["copied"] = old
        assert bytes(pickle.loads(pickle.dumps(old))) == bytes(heap.roots["copied"]) == b"old"


def test_a_receiver_keeps_its_mapping_between_pickles_until_the_heap_ends():
    with served("first") as heap:
        data = pickle.dumps(heap.new(1))
        heap.close()
        mapping = weakref.ref(pickle.loads(data)._attachment)
        assert mapping() is not None
    with served("second"):
        assert mapping() is None


def test_bad_timeouts_are_refused(monkeypatch):
    for seconds in (0, -1, float("nan")):
        with pytest.raises(ValueError):
            libshm.set_transit_timeout(seconds)
    monkeypatch.setenv("SHM_TRANSIT_TIMEOUT", "soon")
    with pytest.raises(ValueError, match="SHM_TRANSIT_TIMEOUT"):
        libshm.get_transit_timeout()


def test_an_endless_timeout_does_not_wrap(heap):
    libshm.set_transit_timeout(float("inf"))
    assert len(pickle.loads(pickle.dumps(heap.new(1)))) == 1

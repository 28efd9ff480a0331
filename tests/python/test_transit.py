"""Pickled references."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import weakref

import pytest

import libshm
from support import (MIB, PACKAGE, PATIENCE, exit_code, for_worker, fork, live, python_command,
                     run_python, served, wait_until)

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
    from_elsewhere = run_python('    libshm.set_pickling("reference")' + SEND)
    monkeypatch.delenv("SHM_TRANSIT_TIMEOUT")
    libshm.set_transit_timeout(0.02)
    from_here = for_worker(heap.new(10))
    wait_until(lambda: live(heap) == (0, 0))
    for data in (from_elsewhere, from_here):
        with pytest.raises(libshm.LapsedError, match="lapsed"):
            pickle.loads(data)


def test_a_second_load_raises_and_harms_nothing(heap):
    data = for_worker(heap.new(10))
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
        pickles = [for_worker(heap.new(10)), pickle.dumps(heap)]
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


@pytest.mark.parametrize("dumps", [for_worker, pickle.dumps])
def test_a_reference_does_not_lapse_while_its_sender_has_the_object(heap, dumps):
    libshm.set_transit_timeout(0.001)
    array = heap.array((40, 2))
    rows = [dumps(row) for row in array]
    wait_until(lambda: heap.stats().transit_references == 0)
    for row in rows[:-1]:
        pickle.loads(row)[:] = 1
    assert array[:-1].all() and heap.stats().roots == 1
    del array
    assert live(heap) == (0, 0) and heap.stats().roots == 0


def test_a_reference_stays_while_its_sender_has_the_object_by_any_route(heap):
    array = heap.roots["array"] = heap.array(4)
    data = for_worker(heap.roots.pop("array"))
    assert heap.drop_transit() == 1
    pickle.loads(data)[0] = 7
    assert array[0] == 7


def test_a_fork_child_that_drops_an_object_leaves_its_parents_reference(heap):
    buffers = [heap.new(1)]
    data = for_worker(buffers[0])
    heap.drop_transit()
    assert exit_code(fork(buffers.clear)) == 0
    assert pickle.loads(data).ref == buffers[0].ref


def first_value(array):
    return array[0]


def load_late(heap):
    heap.roots.wait("lapsed", PATIENCE)


def test_a_pool_that_outlasts_the_timeout_works_or_raises_but_never_hangs(heap):
    libshm.set_transit_timeout(0.001)
    kept = heap.share([5])
    with multiprocessing.get_context("fork").Pool(1, load_late, [heap]) as pool:
        good = pool.apply_async(first_value, [kept])
        bad = pool.imap(first_value, (heap.share([6]) for _ in range(1)))
        pool.apply_async(len, [""])  # so that the pool lets go of the task before
        wait_until(lambda: live(heap)[0] == 1 == heap.stats().roots and bad._length)
        heap.roots["lapsed"] = True
        assert good.get(PATIENCE) == 5
        with pytest.raises(libshm.LapsedError):
            bad.next(PATIENCE)


class Spent:
    """It pickles as a reference that has been loaded already."""

    def __init__(self, buffer):
        self.claim, self.arguments = libshm._transit.reduce_reference(buffer)
        self.claim(*self.arguments)

    def __reduce__(self):
        return self.claim, self.arguments


def test_a_task_that_returns_a_lapsed_argument_does_not_hang_its_pool(heap):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        with pytest.raises(multiprocessing.pool.MaybeEncodingError, match="LapsedError"):
            pool.apply_async(max, [[Spent(heap.new(1))]]).get(PATIENCE)


def test_unloaded_references_are_shown_and_can_be_dropped():
    with served("default", "16M") as heap:
        buffer = heap.new(8 * MIB)
        for_worker(buffer), for_worker(buffer)
        del buffer
        stats = heap.stats()
        assert (stats.transit_references, stats.transit_bytes) == (2, 8 * MIB)
        shmstat = PACKAGE / "bin/shmstat"
        shown = json.loads(subprocess.check_output([shmstat, "--json"]))
        assert (shown["transit_references"], shown["transit_bytes"]) == (2, 8 * MIB)
        assert b"MiB         of that is kept by 2 unloaded" in subprocess.check_output(shmstat)
        with pytest.raises(MemoryError, match=f"{8 * MIB} bytes are kept by pickled.*drop_transit"):
            heap.new(8 * MIB)
        assert heap.drop_transit() == 2 and len(heap.new(8 * MIB)) == 8 * MIB


def abandon(heap):
    for_worker(heap.new(1000))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_scope_ends_its_own_and_its_workers_references_and_no_others(heap, method):
    libshm.set_transit_timeout(0.001)
    with heap.transit_scope():
        outer = for_worker(heap.new(7))
        with pytest.raises(KeyError), heap.transit_scope():
            abandon(heap)
            worker = multiprocessing.get_context(method).Process(target=for_worker,
                                                                 args=[heap.new(1)])
            worker.start()
            worker.join()
            assert worker.exitcode == 0 and heap.stats().transit_references == 3
            raise KeyError
        assert heap.stats().transit_references == 1 and len(pickle.loads(outer)) == 7
    assert live(heap) == (0, 0) and heap.stats().roots == 0


def test_a_worker_that_outlives_a_scope_sends_ordinary_references(heap):
    results = heap.channel(1)
    with heap.transit_scope():
        child = fork(lambda: (heap.roots.wait("closed"), results.send(for_worker(heap.new(3)))))
    heap.roots["closed"] = True
    assert exit_code(child) == 0 and len(pickle.loads(results.recv())) == 3


def test_a_scope_ends_when_its_process_is_killed(heap):
    command = python_command("""
        import os, pickle, sys
        heap = libshm.attach()
        with heap.transit_scope():
            pickle.dumps(heap.new(1000))
            if os.fork() == 0:
                print(flush=True)
                sys.stdin.read()
                pickle.dumps(heap.new(1000))  # after the scope's process has died
                os._exit(0)
            os.wait()
    """)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as owner:
        owner.stdout.readline()
        assert heap.stats().transit_references == 1
        os.kill(owner.pid, signal.SIGKILL)
        wait_until(lambda: heap.stats().transit_references == 0)
        owner.communicate()
    wait_until(lambda: live(heap) == (0, 0))

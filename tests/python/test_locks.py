"""heap.lock."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import PATIENCE, as_worker_gets, exit_code, fork, live


def test_a_lock_excludes_processes_and_threads(heap):
    def count(*_):
        for _ in range(200):
            with heap.lock("counter"):
                heap.roots["count"] += 1

    heap.roots["count"] = 0
    children = [fork(count) for _ in range(2)]
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(count, range(2)))
    assert list(map(exit_code, children)) == [0, 0] and heap.roots["count"] == 800


def test_a_lock_has_the_calls_of_threading_lock(heap):
    lock = heap.lock()
    same = as_worker_gets(lock)
    assert not lock.locked() and lock.acquire() and same.locked()
    with ThreadPoolExecutor(1) as other:
        assert other.submit(same.acquire, False).result() is False
        assert other.submit(same.acquire, timeout=0.001).result() is False
        assert isinstance(other.submit(same.release).exception(), RuntimeError)
    assert lock.acquire(blocking=False) is False
    with pytest.raises(RuntimeError, match="already"):
        lock.acquire()
    for arguments in [(False, 1), (True, -2), (True, float("nan"))]:
        with pytest.raises(ValueError):
            lock.acquire(*arguments)
    del lock
    same.release()
    del same
    assert live(heap) == (0, 0)


def test_a_killed_holder_gives_the_lock_up_and_the_next_is_told(heap):
    lock = heap.lock()

    def hold_for_ever():
        lock.acquire()
        heap.roots["held"] = True
        signal.pause()

    child = fork(hold_for_ever)
    heap.roots.wait("held", PATIENCE)
    assert lock.locked()
    os.kill(child, signal.SIGKILL)
    assert exit_code(child) == -signal.SIGKILL
    lock.locked()
    for died in (True, False):
        with lock:
            assert lock.holder_died is died


def test_a_name_that_is_taken_by_something_else_is_refused(heap):
    heap.roots["taken"] = 1
    with pytest.raises(TypeError, match="root 'taken' holds a value of type int"):
        heap.lock("taken")
    assert heap.roots["taken"] == 1

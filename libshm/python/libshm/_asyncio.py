"""Waiting for a channel without blocking an event loop.

A channel's waiters sleep on a futex, which a loop cannot poll. So a daemon thread sleeps there for
all the tasks that await the same thing of one channel, and wakes them in turn. It never sends or
receives, so cancelling a task leaves nothing to undo.
"""

from __future__ import annotations

import asyncio
import collections
import contextlib
import math
import os
import threading
import time

from . import _core, _wait

_SLICE_MS = 100  # how soon a thread notices that its tasks have gone
_IDLE_SECONDS = 1.0  # how long it then stays for more
_POLL_SECONDS = 0.01  # for when no thread can be started

_Key = tuple[int, int, bool]  # a heap, a channel, and whether the wait is for room

_lock = threading.Lock()  # guards _watchers, and adding to a watcher's tasks
_watchers: dict[_Key, _Watcher] = {}


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


class _Watcher:
    def __init__(self, key: _Key) -> None:
        self.key = key
        self.queue: _core.Queue | None = None  # kept only while tasks wait
        self.futures: collections.OrderedDict[asyncio.Future[None], None]
        self.futures = collections.OrderedDict()
        self.wanted = threading.Condition(_lock)

    def run(self) -> None:
        while self._has_work():
            try:
                ready = self.queue is not None and self.queue.wait(self.key[-1], _SLICE_MS)
            except (OSError, ValueError, MemoryError):
                ready = True  # The task will meet the error itself.
            if ready:
                self._wake_first()

    def _has_work(self) -> bool:
        with self.wanted:
            if not self.futures:
                self.queue = None
                if not self.wanted.wait_for(lambda: self.futures, _IDLE_SECONDS):
                    if _watchers.get(self.key) is self:  # unless its start was interrupted
                        del _watchers[self.key]
                    return False
            return True

    def _wake_first(self) -> None:
        with contextlib.suppress(KeyError, RuntimeError):  # The task has gone, or its loop has.
            future, _ = self.futures.popitem(last=False)
            future.get_loop().call_soon_threadsafe(_wake, future)


def _enlist(queue: _core.Queue, for_room: bool, future: asyncio.Future[None]) -> _Watcher | None:
    if not _wait.threads_may_run():
        return None
    key = queue._attachment.id, queue.ref, for_room
    with _lock:
        watcher = _watchers.get(key)
        if watcher is None:
            watcher = _Watcher(key)
            try:
                threading.Thread(target=watcher.run, name="libshm", daemon=True).start()
            except RuntimeError:
                return None
            _watchers[key] = watcher
        watcher.queue = queue
        watcher.futures[future] = None
        watcher.wanted.notify()
        return watcher


async def wait(queue: _core.Queue, deadline: float, for_room: bool) -> bool:
    """Wait until another try is worthwhile. False if the time was up already."""
    left = deadline - time.monotonic()
    if left <= 0:
        return False
    loop = asyncio.get_running_loop()
    future: asyncio.Future[None] = loop.create_future()
    watcher = _enlist(queue, for_room, future)
    if watcher is None:
        left = min(left, _POLL_SECONDS)
    timer = None if math.isinf(left) else loop.call_later(left, _wake, future)
    try:
        await future
    finally:
        if timer is not None:
            timer.cancel()
        if watcher is not None:
            watcher.futures.pop(future, None)
    return True


async def let_others_run() -> None:
    await asyncio.sleep(0)


def _forget_threads() -> None:
    global _lock
    _lock = threading.Lock()
    _watchers.clear()


os.register_at_fork(after_in_child=_forget_threads)

"""Channels: bounded queues of Python values between any processes.

A message counts as received once the `value` of its Delivery has been read: see native/queue.c.
From there to the caller, the code below makes no call and no backward jump, because those are
where Python runs signal handlers. Nor does it keep a Delivery in a variable, where a traceback
would delay the return of its message.
"""

from __future__ import annotations

import collections
import functools
import signal
import traceback
import zlib
from collections.abc import AsyncIterator, Iterator
from types import TracebackType
from typing import Any

from . import _core, _values, _wait
from ._core import CLOSED, EMPTY

# A coroutine that never has to wait lets the event loop run once in this many calls.
_CALLS_PER_TURN = 32

# The messages that this process has lately failed to unpickle.
_failures: collections.deque[tuple[int, int, int]] = collections.deque(maxlen=256)


@functools.cache
def _waiting() -> Any:
    """asyncio is slow to import, so that is left until a coroutine needs it."""
    from . import _asyncio
    return _asyncio


class Channel:
    """A many-to-many queue, made by Heap.channel(). It pickles as a reference.

    Iterating receives until it is closed and empty. Leaving a with block closes it for every
    process. A receive that raises an exception, or is cancelled, leaves its message in the channel.
    """

    __module__ = "libshm"

    def __init__(self, queue: _core.Queue) -> None:
        self._queue = queue
        self._async_calls = 0

    def send(self, value: object, timeout: float | None = None) -> None:
        """Send a picklable value, waiting up to `timeout` seconds for room.

        Raises TimeoutError, or BrokenPipeError once the channel is closed.
        """
        if not self._queue.send(value, timeout):
            raise TimeoutError(f"the channel stayed full for {timeout} seconds")

    def recv(self, timeout: float | None = None) -> Any:
        """Receive the oldest value, waiting up to `timeout` seconds for one.

        Raises TimeoutError, or EOFError once the channel is closed and empty.
        """
        value = self._queue.recv(timeout).value
        if value is EMPTY or value is CLOSED:
            raise _refusal(value, timeout)
        return value

    async def asend(self, value: object, timeout: float | None = None) -> None:
        """As send, for asyncio. If it is cancelled, the value has not been sent."""
        deadline = _wait.deadline_after(timeout)
        item = self._queue._attachment.encode(value)
        if self._has_had_its_turn():
            await _waiting().let_others_run()
        while not self._queue.send(item, 0):
            if not await _waiting().wait(self._queue, deadline, for_room=True):
                raise TimeoutError(f"the channel stayed full for {timeout} seconds")

    async def arecv(self, timeout: float | None = None) -> Any:
        """As recv, for asyncio. If it is cancelled, it has taken nothing."""
        value = await self._await_value(timeout)
        if value is EMPTY or value is CLOSED:
            raise _refusal(value, timeout)
        return value

    def qsize(self) -> int:
        """How many values are waiting. Another process may change that at any moment."""
        return self._queue.length()

    def empty(self) -> bool:
        """Whether no value is waiting."""
        return self._queue.length() == 0

    def full(self) -> bool:
        """Whether send would have to wait."""
        return not self._queue.wait(True, 0)

    def close(self) -> None:
        """End sending, for every process. What was sent can be received."""
        self._queue.close()

    def _has_had_its_turn(self) -> bool:
        self._async_calls += 1
        return self._async_calls % _CALLS_PER_TURN == 0

    async def _await_value(self, timeout: float | None) -> Any:
        deadline = _wait.deadline_after(timeout)
        if self._has_had_its_turn():
            await _waiting().let_others_run()
        while True:
            value = self._queue.recv(0).value
            if value is not EMPTY:
                return value
            if not await _waiting().wait(self._queue, deadline, for_room=False):
                return EMPTY

    def __iter__(self) -> Iterator[Any]:
        return _Receiver(self)

    def __aiter__(self) -> AsyncIterator[Any]:
        return _Receiver(self)

    def __enter__(self) -> Channel:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Channel, (self._queue,)

    def __repr__(self) -> str:
        return f"<libshm.Channel, ref {self._queue.ref}>"


class _Receiver(Iterator[Any], AsyncIterator[Any]):
    """Unlike a generator, it holds no message while it waits, and goes on after an exception."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def __next__(self) -> Any:
        value = self._channel._queue.recv(None).value
        if value is CLOSED:
            raise StopIteration
        return value

    async def __anext__(self) -> Any:
        value = await self._channel._await_value(None)
        if value is CLOSED:
            raise StopAsyncIteration
        return value


def _refusal(outcome: object, timeout: float | None) -> Exception:
    if outcome is CLOSED:
        return EOFError("the channel is closed and empty")
    return TimeoutError(f"the channel stayed empty for {timeout} seconds")


def _pack(attachment: _core.Attachment, value: object) -> _core.Object | bytes:
    return _values.pack(attachment, value._queue if isinstance(value, Channel) else value)


def from_heap(item: _core.Object) -> Any:
    """The inverse of Attachment.encode."""
    return Channel(item) if isinstance(item, _core.Queue) else _values.unpack(item)


def _is_from_a_signal_handler(trace: TracebackType | None) -> bool:
    handlers = map(signal.getsignal, signal.valid_signals())
    functions = [getattr(handler, "func", handler) for handler in handlers]  # of a partial
    codes = {getattr(candidate, "__code__", None) for function in functions
             for candidate in (function, getattr(function, "__call__", None))}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(trace))


def _is_hopeless(queue: _core.Queue, item: Any, error: BaseException,
                 trace: TracebackType | None) -> bool:
    """Whether a message that would not unpickle is to leave its channel, which it would block.

    It does at its second failure, unless that says nothing about the message. The error keeps it.
    """
    if (not isinstance(item, _core.Message) or not isinstance(error, Exception)
            or isinstance(error, MemoryError) or _is_from_a_signal_handler(trace)):
        return False
    failure = queue.ref, item.ref, zlib.crc32(item)  # type: ignore[arg-type]
    if failure not in _failures:
        _failures.append(failure)
        return False
    _failures.remove(failure)
    vars(error)["load_message"] = functools.partial(from_heap, item)
    return True


_core.configure(_pack, from_heap, _is_hopeless)

"""Channels: bounded queues of Python values between any processes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from . import _core, _values, _wait


class Channel:
    """A many-to-many queue, made by Heap.channel(). It pickles as a reference.

    Iterating receives until it is closed and empty. Leaving a with block
    closes it for every process.
    """

    __module__ = "libshm"

    def __init__(self, queue: _core.Queue) -> None:
        self._queue = queue

    def send(self, value: object, timeout: float | None = None) -> None:
        """Send a picklable value, waiting up to `timeout` seconds for room.

        Raises TimeoutError, or BrokenPipeError once the channel is closed.
        """
        item = to_heap(self._queue._attachment, value)
        for milliseconds in _wait.slices(timeout):
            if self._queue.send(item, milliseconds):
                return
        raise TimeoutError(f"the channel stayed full for {timeout} seconds")

    def recv(self, timeout: float | None = None) -> Any:
        """Receive the oldest value, waiting up to `timeout` seconds for one.

        Raises TimeoutError, or EOFError once the channel is closed and empty.
        """
        item = self._take(timeout)
        if item is None:
            raise EOFError("the channel is closed and empty")
        return from_heap(item)

    def close(self) -> None:
        """End sending, for every process. What was sent can be received."""
        self._queue.close()

    def _take(self, timeout: float | None) -> _core.Object | None:
        for milliseconds in _wait.slices(timeout):
            try:
                item = self._queue.recv(milliseconds)
            except BrokenPipeError:
                return None
            if item is not None:
                return item
        raise TimeoutError(f"the channel stayed empty for {timeout} seconds")

    def __iter__(self) -> Iterator[Any]:
        # Unlike a generator, this holds no message while it awaits the next.
        return map(from_heap, iter(lambda: self._take(None), None))

    def __enter__(self) -> Channel:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Channel, (self._queue,)

    def __repr__(self) -> str:
        return f"<libshm.Channel, ref {self._queue.ref}>"


def to_heap(attachment: _core.Attachment, value: object) -> _core.Object:
    """The object that stands for a value in a root or a channel."""
    if isinstance(value, Channel):
        value = value._queue
    return _values.encode(attachment, value)


def from_heap(item: _core.Object) -> Any:
    """The inverse of to_heap."""
    if isinstance(item, _core.Queue):
        return Channel(item)
    return _values.decode(item)

"""The handle on a heap."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, SupportsIndex, TypeVar

from . import _adapters, _attachments, _core, _list, _share, _transit, _wait
from ._channel import Channel
from ._dict import Dict
from ._roots import Roots

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

    from ._array import SharedArray

_MIN_LIMIT = 1 << 20
_MAX_LIMIT = 1 << 40
_MAX_IDLE_EXIT = 10**9

_Named = TypeVar("_Named")


class Stats(NamedTuple):
    """A heap's figures, as in C's struct shm_stats and shmstat. Use them by name."""

    limit_bytes: int
    resident_bytes: int
    live_bytes: int
    live_objects: int
    cached_bytes: int
    free_bytes: int
    overhead_bytes: int
    span_bytes: int
    returned_bytes: int
    bad_frees: int
    clients: int
    roots: int
    collections: int
    recoveries: int
    transit_references: int = 0
    transit_bytes: int = 0


class Heap:
    """A handle on a heap, made by attach(). It can be pickled and forked."""

    __module__ = "libshm"

    def __init__(self, attachment: _core.Attachment) -> None:
        self._attachment: _core.Attachment | None = attachment
        self._path = attachment.path
        _adapters.notice_torch()

    @property
    def path(self) -> str:
        """The heap's socket, for attach() and the commands' --heap."""
        return self._path

    @property
    def reachable_bytes(self) -> int:
        """What the latest collection found reachable. It is cheap to read."""
        return self._attached().reachable_bytes

    @property
    def closed(self) -> bool:
        return self._attachment is None

    @property
    def roots(self) -> Roots:
        """The names by which processes find values."""
        return Roots(self)

    def new(self, nbytes: SupportsIndex) -> _core.Buffer:
        """Make a zeroed buffer."""
        return self._attached().new_buffer(nbytes)

    def array(self, shape: SupportsIndex | Iterable[SupportsIndex],
              dtype: DTypeLike = float,
              order: Literal["C", "F"] = "C") -> SharedArray:
        """Make a zeroed array, as numpy.zeros does."""
        from . import _array
        return _array.new(self._attached().new_buffer, shape, dtype, order)

    def share(self, array: object) -> Any:
        """Copy data into the heap, unless it is there already.

        It takes an array, a CPU tensor, a DataFrame or Series, and dicts, lists and tuples of them.
        It raises TypeError for what it cannot keep whole.
        """
        return _share.share(self._attached(), array)

    def collate(self, samples: object) -> Any:
        """A collate_fn for PyTorch's DataLoader: the default, with the batch made in the heap."""
        from . import _tensor
        return _tensor.collate(self._attached(), samples)

    def dict(self, name: str | None = None, max_bytes: SupportsIndex | None = None) -> Dict:
        """Make a dict that processes share. With a name, find or make it as that root.

        With `max_bytes` it is a cache, and evicts to stay within them. One that is found keeps the
        `max_bytes` that it was made with.
        """
        def make() -> Dict:
            made: Dict = self._attached().new_map(max_bytes)
            return made

        return self._find_or_make(name, Dict, make)

    def list(self, iterable: Iterable[object]) -> _list.List:
        """Make a read-only sequence that unpickles one item at a time."""
        return _list.build(self._attached(), iterable)

    def lock(self, name: str | None = None) -> _core.Lock:
        """Make a lock that a killed holder gives up. With a name, find or make it as that root."""
        return self._find_or_make(name, _core.Lock, self._attached().new_lock)

    def channel(self, capacity: SupportsIndex) -> Channel:
        """Make a channel with room for `capacity` values."""
        return Channel(self._attached().new_queue(capacity))

    def stats(self) -> Stats:
        """Read the heap's figures. Garbage is live until it is collected."""
        attachment = self._attached()
        return Stats(**attachment.stats(), **attachment.transit())

    def transit_scope(self) -> AbstractContextManager[None]:
        """A with block that ends the references pickled within it, if no one has loaded them.

        It covers this process and the workers that it starts in the block, and also ends if this
        process is killed.
        """
        return _transit.scope(self._attached())

    def drop_transit(self) -> int:
        """Stop any process's unloaded references from keeping objects alive, and count them."""
        return _transit.drop(self._attached())

    def collect(self) -> None:
        """Free now what no process can reach. The broker also does so."""
        _wait.interruptibly(self._attached().collect)

    def trim(self) -> None:
        """Give every free page back to the kernel now."""
        _wait.interruptibly(self._attached().trim)

    def lock_memory(self) -> None:
        """Prefault the heap up to its limit, and keep it in memory while attached."""
        self._attached().lock_memory()

    def set_limit(self, nbytes: SupportsIndex) -> None:
        """Set how much memory the heap may take, for every process."""
        self._attached().set_limit(nbytes)

    def close(self) -> None:
        """End this handle. Its buffers, arrays and channels stay usable."""
        attachment, self._attachment = self._attachment, None
        if attachment is not None:
            _attachments.stop_keeping(attachment)

    def _find_or_make(self, name: str | None, kind: type[_Named],
                      make: Callable[[], _Named]) -> _Named:
        if name is None:
            return make()
        try:
            found = self.roots[name]
        except KeyError:
            found = self.roots.setdefault(name, make())
        if not isinstance(found, kind):
            raise TypeError(f"root {name!r} holds a value of type {type(found).__name__}: "
                            f"choose another name, or delete it from heap.roots")
        return found

    def _attached(self) -> _core.Attachment:
        attachment = self._attachment
        if attachment is None:
            raise ValueError("this handle is closed: attach the heap again")
        return attachment

    def __enter__(self) -> Heap:
        self._attached()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reattach, (self._path, self._attached().id)

    def __repr__(self) -> str:
        state = "closed " if self.closed else ""
        return f"<{state}libshm.Heap at {self._path!r}>"


def _reattach(path: str, heap_id: int) -> Heap:
    return Heap(_transit.find_heap(path, heap_id))


def attach(name: str | os.PathLike[str] | None = None,
           create: bool = False, *, limit: SupportsIndex | None = None,
           idle_exit: float | None = None) -> Heap:
    """Attach a heap; with `create`, start its broker if none runs.

    None means $SHM_HEAP, else "default". A name with a "/" is a socket's path.
    Raises FileNotFoundError if no broker serves the name, and PermissionError
    if this user may not write to the heap.

    A broker that this call starts gives the heap a limit of `limit` bytes, and
    ends, with the heap, after `idle_exit` seconds with no client. Neither
    affects a broker that runs already.
    """
    limit_bytes = 0 if limit is None else operator.index(limit)
    if limit is not None and not _MIN_LIMIT <= limit_bytes <= _MAX_LIMIT:
        raise ValueError(f"a limit of {limit_bytes} bytes is out of range; "
                         "give one from 1 MiB to 1 TiB")
    if idle_exit is not None and not 0 < idle_exit <= _MAX_IDLE_EXIT:
        raise ValueError(f"idle_exit is {idle_exit}; give a positive number "
                         f"of seconds up to {_MAX_IDLE_EXIT}, or None")
    idle_exit_ms = 0 if idle_exit is None else math.ceil(idle_exit * 1000)
    return Heap(_attachments.by_name(name, create, limit_bytes, idle_exit_ms))

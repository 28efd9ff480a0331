"""A heap's roots as a mapping that other processes may change at any time."""

from __future__ import annotations

from collections.abc import ItemsView, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any

from . import _core, _wait
from ._channel import from_heap, to_heap
from ._transit import TICKET_PREFIX

if TYPE_CHECKING:
    from ._heap import Heap

_MISSING: Any = object()


def _encode(name: object) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a root's name is a str, not {type(name).__name__}")
    encoded = name.encode("utf-8", "surrogateescape")
    if not 0 < len(encoded) <= _core.ROOT_NAME_MAX or b"\0" in encoded:
        raise ValueError(f"a root's name has 1 to {_core.ROOT_NAME_MAX} bytes "
                         f"in UTF-8, none of them NUL")
    if encoded.startswith(TICKET_PREFIX):
        raise ValueError(f"names that start with {TICKET_PREFIX.decode()!r} "
                         f"are kept for pickled references")
    return encoded


def _encode_for_lookup(name: object) -> bytes | None:
    """None for a name that no root can have."""
    try:
        return _encode(name)
    except (TypeError, ValueError):
        return None


class Roots(MutableMapping[str, Any]):
    """Named values, which live until they are replaced or deleted.

    Reading one unpickles it afresh; its buffers and arrays are shared.
    Iteration is in the order of the names, and skips what vanishes meanwhile.
    """

    __module__ = "libshm"

    def __init__(self, heap: Heap) -> None:
        self._heap = heap

    def wait(self, name: str, timeout: float | None = None) -> Any:
        """Return a root's value once it exists, or raise TimeoutError."""
        encoded = _encode(name)
        for milliseconds in _wait.slices(timeout):
            item = self._heap._attached().root_hold(encoded, milliseconds)
            if item is not None:
                return from_heap(item)
        raise TimeoutError(f"no root {name!r} appeared in {timeout} seconds")

    def setdefault(self, name: str, default: Any = None) -> Any:
        """Set a root unless it exists. All who race get the winner's value."""
        attachment, encoded = self._heap._attached(), _encode(name)
        while (item := attachment.root_hold(encoded, 0)) is None:
            item = to_heap(attachment, default)
            if attachment.root_cas(encoded, 0, item.ref):
                break
        return from_heap(item)

    def pop(self, name: str, default: Any = _MISSING) -> Any:
        """Remove a root and return its value. Of all who race, one gets it."""
        while (item := self._find(name)) is not None:
            value = from_heap(item)
            if self._heap._attached().root_cas(_encode(name), item.ref, 0):
                return value
        if default is _MISSING:
            raise KeyError(name)
        return default

    def popitem(self) -> tuple[str, Any]:
        absent = object()
        for name in self:
            if (value := self.pop(name, absent)) is not absent:
                return name, value
        raise KeyError("the heap has no roots")

    def clear(self) -> None:
        for name in self:
            self._heap._attached().root_remove(_encode(name))

    def items(self) -> ItemsView[str, Any]:
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        return _Values(self)

    def _find(self, name: str) -> _core.Object | None:
        attachment, encoded = self._heap._attached(), _encode_for_lookup(name)
        return attachment.root_hold(encoded, 0) if encoded else None

    def _names(self) -> list[str]:
        return [name.decode("utf-8", "surrogateescape")
                for name in self._heap._attached().root_names()
                if not name.startswith(TICKET_PREFIX)]

    def _surviving_items(self) -> Iterator[tuple[str, Any]]:
        for name in self:
            if (item := self._find(name)) is not None:
                yield name, from_heap(item)

    def __getitem__(self, name: str) -> Any:
        item = self._find(name)
        if item is None:
            raise KeyError(name)
        return from_heap(item)

    def __setitem__(self, name: str, value: Any) -> None:
        attachment = self._heap._attached()
        attachment.root_set(_encode(name), to_heap(attachment, value))

    def __delitem__(self, name: str) -> None:
        attachment, encoded = self._heap._attached(), _encode_for_lookup(name)
        if not (encoded and attachment.root_remove(encoded)):
            raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        attachment, encoded = self._heap._attached(), _encode_for_lookup(name)
        return encoded is not None and attachment.root_exists(encoded)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __repr__(self) -> str:
        return f"<libshm.Roots of {self._heap!r}>"


class _Items(ItemsView[str, Any]):
    _mapping: Roots

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return self._mapping._surviving_items()


class _Values(ValuesView[Any]):
    _mapping: Roots

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in self._mapping._surviving_items())

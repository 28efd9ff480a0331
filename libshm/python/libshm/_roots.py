"""A heap's roots as a mapping that other processes may change at any time."""

from __future__ import annotations

from collections.abc import ItemsView, Iterator, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any

from . import _core, _views, _wait
from ._channel import from_heap
from ._transit import HELD_PREFIX, TICKET_PREFIX

if TYPE_CHECKING:
    from ._heap import Heap

_MISSING: Any = object()
_POPITEM_CANDIDATES = 32


def _encode(name: object) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a root's name is a str, not {type(name).__name__}")
    encoded = name.encode("utf-8", "surrogateescape")
    if not 0 < len(encoded) <= _core.ROOT_NAME_MAX or b"\0" in encoded:
        raise ValueError(f"a root's name has 1 to {_core.ROOT_NAME_MAX} bytes "
                         f"in UTF-8, none of them NUL")
    if encoded.startswith((TICKET_PREFIX, HELD_PREFIX)):
        raise ValueError(f"names that start with {_core.TICKET_PREFIX!r} or "
                         f"{_core.HELD_PREFIX!r} are kept for pickled references")
    return encoded


def _decode(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")


def _encode_for_lookup(name: object) -> bytes | None:
    """None for a name that no root can have."""
    try:
        return _encode(name)
    except (TypeError, ValueError):
        return None


class Roots(MutableMapping[str, Any]):
    """Named values, which live until they are replaced or deleted.

    Reading one unpickles it afresh; its buffers and arrays are shared.
    Changing anything else in it changes nothing for other readers.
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
            item = attachment.encode(default)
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
        """Remove and return some root. Of a few, it is the first by name."""
        absent = object()
        while names := self._heap._attached().root_sample(_POPITEM_CANDIDATES):
            name = _decode(min(names))
            if (value := self.pop(name, absent)) is not absent:
                return name, value
        raise KeyError("the heap has no roots")

    def clear(self) -> None:
        for name in self:
            self._heap._attached().root_remove(_encode(name))

    def items(self) -> ItemsView[str, Any]:
        return _views.Items(self)

    def values(self) -> ValuesView[Any]:
        return _views.Values(self)

    def _find(self, name: str) -> _core.Object | None:
        attachment, encoded = self._heap._attached(), _encode_for_lookup(name)
        return attachment.root_hold(encoded, 0) if encoded else None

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
        attachment.root_set(_encode(name), attachment.encode(value))

    def __delitem__(self, name: str) -> None:
        attachment, encoded = self._heap._attached(), _encode_for_lookup(name)
        if not (encoded and attachment.root_remove(encoded)):
            raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        attachment, encoded = self._heap._attached(), _encode_for_lookup(name)
        return encoded is not None and attachment.root_exists(encoded)

    def __iter__(self) -> Iterator[str]:
        return map(_decode, self._heap._attached().root_names())

    def __len__(self) -> int:
        return self._heap._attached().root_count()

    def __bool__(self) -> bool:
        return bool(self._heap._attached().root_sample(1))

    def __repr__(self) -> str:
        return f"<libshm.Roots of {self._heap!r}>"

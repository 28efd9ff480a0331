"""Dicts that every process can change at once. native/map.c has the calls that must be fast."""

from __future__ import annotations

import contextlib
from collections.abc import ItemsView, Iterator, MutableMapping, ValuesView
from typing import Any, NamedTuple

from . import _core, _pickling, _values, _views

_MISSING: Any = object()


class DictStats(NamedTuple):
    """A dict's figures, as in C's struct shm_map_stats. Use them by name."""

    entries: int
    bytes: int
    max_bytes: int  # 0 if it never evicts
    hits: int
    misses: int
    evictions: int
    expirations: int


class Dict(_core.Map, MutableMapping[Any, Any]):
    """A mapping, made by Heap.dict(). It has no lock, and each call on one key is atomic.

    Reading a value unpickles it afresh, so changing it changes nothing here, unless it is a shared
    array. `d[key] += 1` is two calls, between which another process may write: use incr().
    """

    __module__ = "libshm"
    __slots__ = ()

    def compare_and_set(self, key: object, expected: object, value: object,
                        ttl: float | None = None) -> bool:
        """Set a key if its value is `expected`. False if it is anything else, or absent."""
        while (found := self._peek(key)) is not None and self._is_same(found[0], expected):
            if self._swap(key, found[1], value, ttl):
                return True
        return False

    def setdefault(self, key: object, default: object = None) -> Any:
        """Set a key unless it is there. All who race get the winner's value."""
        while (value := self.get(key, _MISSING)) is _MISSING:
            self.add(key, default)
        return value

    def pop(self, key: object, default: object = _MISSING) -> Any:
        """Remove a key and return its value. Of all who race, one gets it."""
        while (found := self._peek(key)) is not None:
            if self._swap(key, found[1]):
                return found[0]
        if default is _MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[Any, Any]:
        for key in self:
            if (value := self.pop(key, absent := object())) is not absent:
                return key, value
        raise KeyError("the dict is empty")

    def items(self) -> ItemsView[Any, Any]:
        return _views.Items(self)

    def values(self) -> ValuesView[Any]:
        return _views.Values(self)

    def stats(self) -> DictStats:
        """Count its entries and bytes, and every process's hits, misses and evictions."""
        return DictStats(*self._stats())

    def _is_same(self, current: object, expected: object) -> bool:
        with contextlib.suppress(ValueError, RuntimeError):  # Arrays and tensors give no verdict.
            if current == expected:
                return True
        # NaN, or an object with no __eq__, would otherwise never match what was read.
        return _values.pickle_alike(self._attachment, current, expected)

    def _surviving_items(self) -> Iterator[tuple[Any, Any]]:
        for key in self:
            if (found := self._peek(key)) is not None:
                yield key, found[0]

    def __len__(self) -> int:
        return self._stats()[0]

    def __bool__(self) -> bool:
        return next(iter(self), None) is not None

    def __reduce__(self) -> Any:
        return _pickling.reduce_object(self, lambda: (dict, (), None, None, iter(self.items())))

    def __repr__(self) -> str:
        return f"<libshm.Dict, ref {self.ref}>"


_core.use_class(Dict)

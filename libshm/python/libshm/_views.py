"""Views of a shared mapping. They skip a key that another process removes while they iterate."""

from __future__ import annotations

from collections.abc import ItemsView, Iterator, ValuesView
from typing import Any, Protocol


class _SharedMapping(Protocol):
    def _surviving_items(self) -> Iterator[tuple[Any, Any]]: ...


class Items(ItemsView[Any, Any]):
    _mapping: _SharedMapping

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return self._mapping._surviving_items()


class Values(ValuesView[Any]):
    _mapping: _SharedMapping

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in self._mapping._surviving_items())

"""Read-only lists whose items stay pickled in the heap. native/items.c has the layout."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from . import _core, _pickling, _values

_ENTRY = struct.Struct("=IHH")
_CHUNK_BYTES = 32 << 10
_LARGEST_IN_CHUNK = 4 << 10


class List(_core.Items, Sequence[Any]):
    """A read-only sequence, made by Heap.list(). Each read unpickles one item afresh."""

    __module__ = "libshm"
    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __reduce__(self) -> Any:
        return _pickling.reduce_object(self, lambda: (list, (), None, iter(self)))

    def __repr__(self) -> str:
        return f"<libshm.List of {len(self)} items, ref {self.ref}>"


_core.use_class(List)


def build(attachment: _core.Attachment, values: Iterable[object]) -> List:
    """Copy the values in as they come, so that they need never all be in private memory."""
    entries, chunk = bytearray(), bytearray()
    parts: list[Any] = []
    chunk_index = 0

    def store_chunk() -> None:
        if chunk:
            parts[chunk_index] = _values.copy_in(attachment, memoryview(bytes(chunk)))
            chunk.clear()

    for packed in map(attachment.pack, values):
        if isinstance(packed, bytes) and len(packed) <= _LARGEST_IN_CHUNK:
            if not chunk or len(chunk) + len(packed) > _CHUNK_BYTES:
                store_chunk()
                chunk_index = len(parts)
                parts.append(None)
            entries += _ENTRY.pack(chunk_index, len(chunk), len(packed))
            chunk.extend(packed)
        else:
            entries += _ENTRY.pack(len(parts), 0, 0)
            parts.append(attachment.new_message(packed, ()) if isinstance(packed, bytes)
                         else packed)
    store_chunk()
    built: List = attachment.new_items(entries, tuple(parts))
    return built

"""Python values as heap objects, for roots, channels, dicts and lists.

A heap object goes as itself, so C can use it. Anything else becomes a Message: a pickle, and the
heap objects that it refers to, called its parts. Parts need no tickets, since the message keeps
them alive.

The parts are pickle's out-of-band buffers, in order from the front, and then the objects named by
_part(), which are counted from the back.
"""

from __future__ import annotations

import io
import pickle
from typing import Any, cast

from . import _core
from ._adapters import adapter_for

_PROTOCOL = 5


def _part(index: int) -> _core.Object:
    """A placeholder in pickles, which _Unpickler replaces with a lookup."""
    raise pickle.UnpicklingError(f"part {index} is in a libshm message")


def copy_in(attachment: _core.Attachment, source: memoryview) -> _core.Buffer:
    copy = attachment.new_uninitialized(source.nbytes)
    copy[:] = source
    return copy


def _brought_into(attachment: _core.Attachment, item: _core.Object) -> _core.Object:
    """The item itself, or a copy if it belongs to another heap."""
    if item._attachment.id == attachment.id:
        return item
    if isinstance(item, _core.Buffer):
        return copy_in(attachment, item[:])
    raise ValueError("a channel, dict, list or lock cannot be put in another heap")


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, attachment: _core.Attachment) -> None:
        # The callback must not refer to self: a cycle would keep the parts
        # held until Python's collector next runs.
        buffers: list[_core.Object] = []
        super().__init__(file, _PROTOCOL, buffer_callback=lambda source: (
            buffers.append(copy_in(attachment, source.raw()))))
        self._attachment = attachment
        self._buffers = buffers
        self._named: list[_core.Object] = []

    def parts(self) -> tuple[_core.Object, ...]:
        return (*self._buffers, *reversed(self._named))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _core.Object):
            self._named.append(_brought_into(self._attachment, value))
            return _part, (-len(self._named),)
        adapter = adapter_for(value)
        return adapter.reduce_into(self._attachment, value) if adapter else NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, parts: tuple[_core.Object, ...]) -> None:
        super().__init__(io.BytesIO(data), buffers=parts)
        self._parts = parts

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _part.__name__):
            return self._parts.__getitem__
        return super().find_class(module, name)


def _dump(attachment: _core.Attachment, value: object) -> tuple[bytes, tuple[_core.Object, ...]]:
    file = io.BytesIO()
    pickler = _Pickler(file, attachment)
    pickler.dump(value)
    return file.getvalue(), pickler.parts()


def pack(attachment: _core.Attachment, value: object) -> _core.Object | bytes:
    """Put a value in the heap, or give its pickle if that refers to nothing there."""
    if isinstance(value, _core.Object):
        return _brought_into(attachment, value)
    data, parts = _dump(attachment, value)
    return attachment.new_message(data, parts) if parts else data


def unpack(item: _core.Object) -> Any:
    """The value that an object stands for."""
    if not isinstance(item, _core.Message):
        return item
    data = cast(bytes, item)  # it has the buffer protocol
    parts = item.parts()
    return _Unpickler(data, parts).load() if parts else pickle.loads(data)


def pickle_alike(attachment: _core.Attachment, left: object, right: object) -> bool:
    """Whether two values would be stored as the same pickle, and the same or equal parts.

    A private tensor is copied into a new buffer each time, so buffers are compared by their bytes.
    """
    data, parts = _dump(attachment, left)
    other_data, other_parts = _dump(attachment, right)
    return data == other_data and all(
        part.ref == other.ref or isinstance(part, _core.Buffer) and part == other
        for part, other in zip(parts, other_parts))

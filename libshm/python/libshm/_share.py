"""heap.share: arrays, tensors, frames and containers of them, kept whole or refused."""

from __future__ import annotations

import copy
from typing import Any

from . import _core
from ._adapters import adapter_for, loaded_class


def _has_arrays(value: object, seen: set[int]) -> bool:
    if not isinstance(value, (dict, list, tuple)):
        return adapter_for(value) is not None
    if id(value) in seen:
        return False
    seen.add(id(value))
    members = value.values() if isinstance(value, dict) else value
    return any(_has_arrays(member, seen) for member in members
               if type(member) not in (int, float, str))


def _identity(value: object) -> object:
    if isinstance(value, loaded_class("torch", "Tensor")):
        from . import _tensor
        return _tensor.identity(value)
    return id(value)


def _share_within(attachment: _core.Attachment, value: Any, done: dict[object, Any]) -> Any:
    """What appears twice in a container is shared once."""
    key = _identity(value)
    if key in done:
        return done[key]
    if adapter := adapter_for(value):
        done[key] = adapter.share(attachment, value)
    elif not _has_arrays(value, set()):
        return value
    elif not isinstance(value, tuple):
        done[key] = copy.copy(value)
        for place, member in value.items() if isinstance(value, dict) else enumerate(value):
            done[key][place] = _share_within(attachment, member, done)
    elif type(value) is tuple or hasattr(value, "_make"):
        make = getattr(value, "_make", tuple)
        done[key] = make([_share_within(attachment, member, done) for member in value])
    else:
        raise TypeError(f"a {type(value).__name__} cannot be shared whole: make it a tuple")
    return done[key]


def share(attachment: _core.Attachment, value: object) -> Any:
    if _has_arrays(value, set()):
        return _share_within(attachment, value, {})
    from . import _array
    return _array.share(attachment, _array.from_values(value))


def is_shared(value: object) -> bool:
    """Whether a buffer, memoryview, array, tensor or frame has its bytes in a heap.

    A frame's columns of Python objects do not count.
    """
    if isinstance(value, memoryview):
        value = value.obj
    adapter = adapter_for(value)
    return bool(adapter.is_shared(value)) if adapter else isinstance(value, _core.Object)

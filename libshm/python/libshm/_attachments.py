"""This process's mappings: one for each heap, however many handles use it.

A mapping lasts while a Heap or an object refers to it. One that a pickle
brought in is also kept between pickles, so that a pool's worker does not
attach again for every task.

No lock guards the tables, so fork and signal handlers cannot find one held.
Threads that race get a mapping each, which is only wasteful.
"""

from __future__ import annotations

import os
import weakref

from . import _core

# By path as well as id, since a copy of a backing file has its original's id.
_mapped: weakref.WeakValueDictionary[tuple[str, int], _core.Attachment]
_mapped = weakref.WeakValueDictionary()
_kept_by_path: dict[str, _core.Attachment] = {}


def by_name(name: str | os.PathLike[str] | None, create: bool,
            limit: int = 0, idle_exit_ms: int = 0) -> _core.Attachment:
    """Map the heap that now goes by this name."""
    fresh = _core.attach(name, create, limit=limit, idle_exit=idle_exit_ms)
    _drop_ended_heaps(fresh)
    return _mapped.setdefault((fresh.path, fresh.id), fresh)


def by_identity(path: str, heap_id: int) -> _core.Attachment | None:
    """Map the heap that a pickle names; None if it is no longer served."""
    known = _mapped.get((path, heap_id))
    if known is not None:
        return known
    try:
        found = by_name(path, create=False)
    except FileNotFoundError:
        return None
    if found.id != heap_id:
        return None
    _kept_by_path[path] = found
    return found


def stop_keeping(attachment: _core.Attachment) -> None:
    """Let the mapping end with its last user."""
    _kept_by_path.pop(attachment.path, None)


def _drop_ended_heaps(fresh: _core.Attachment) -> None:
    for path, kept in _kept_by_path.copy().items():
        replaced = path == fresh.path and kept.id != fresh.id
        if replaced or not os.path.exists(path):
            _kept_by_path.pop(path, None)

"""References in transit: how heap objects go through the ordinary pickle.

Pickling an object makes a ticket: an expiring root with a random name. The
ticket keeps the object alive whatever becomes of the sender. Loading takes a
hold and then removes the ticket, so something always keeps the object alive,
and a receiver killed in between leaves only a ticket that will lapse.
"""

from __future__ import annotations

import copyreg
import math
import os
import pickle
from typing import Any

from . import _attachments, _core

TICKET_PREFIX = b".libshm-transit/"
_TICKET_RANDOM_BYTES = 12
_TIMEOUT_VARIABLE = "SHM_TRANSIT_TIMEOUT"
_DEFAULT_TIMEOUT = 3600.0  # a task may wait long in a pool's queue
_MAX_TIMEOUT = 1e9  # 31 years: for ever, with no overflow in nanoseconds

_timeout: float | None = None


class LapsedError(pickle.UnpicklingError):
    """A pickled reference has lapsed, was loaded before, or lost its heap."""

    __module__ = "libshm"


def get_transit_timeout() -> float:
    """How many seconds a reference pickled by this process stays valid."""
    if _timeout is not None:
        return _timeout
    text = os.environ.get(_TIMEOUT_VARIABLE)
    if not text:
        return _DEFAULT_TIMEOUT
    try:
        return _checked(float(text))
    except ValueError:
        raise ValueError(f"{_TIMEOUT_VARIABLE} must be a positive number of "
                         f"seconds, not {text!r}") from None


def set_transit_timeout(seconds: float | None) -> None:
    """Set how long references pickled from now on wait to be loaded.

    None goes back to $SHM_TRANSIT_TIMEOUT, or else to one hour.
    """
    global _timeout
    _timeout = None if seconds is None else _checked(seconds)


def _checked(seconds: float) -> float:
    if not seconds > 0:
        raise ValueError(f"the transit timeout must be a positive number of "
                         f"seconds, not {seconds!r}")
    return float(min(seconds, _MAX_TIMEOUT))


def find_heap(path: str, heap_id: int) -> _core.Attachment:
    """Map the heap that a pickle names."""
    attachment = _attachments.by_identity(path, heap_id)
    if attachment is None:
        raise LapsedError(f"the heap that this pickle refers to is no longer "
                          f"served at {path!r}")
    return attachment


def _issue(item: _core.Object) -> tuple[Any, tuple[str, int, bytes]]:
    attachment = item._attachment
    ticket = TICKET_PREFIX + os.urandom(_TICKET_RANDOM_BYTES).hex().encode()
    attachment.root_set(ticket, item, math.ceil(get_transit_timeout() * 1000))
    return _claim, (attachment.path, attachment.id, ticket)


def _claim(path: str, heap_id: int, ticket: bytes) -> _core.Object:
    attachment = find_heap(path, heap_id)
    item = attachment.root_hold(ticket, 0)
    if item is None:
        raise LapsedError(
            "this pickled reference was loaded before, or has lapsed: pickle "
            "once for each receiver, raise the sender's "
            "libshm.set_transit_timeout(), or publish it in heap.roots")
    attachment.root_remove(ticket)
    return item


copyreg.pickle(_core.Buffer, _issue)
copyreg.pickle(_core.Queue, _issue)

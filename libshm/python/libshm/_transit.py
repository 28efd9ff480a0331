"""References in transit: how a heap object stays alive between a pickle and its loading.

Pickling an object makes two roots with one random suffix:

- The ticket keeps the object alive whatever becomes of the sender. It expires after the transit
  timeout or, within a scope, when the scope or its process ends.
- The sender's root lasts for as long as the sender has the object, so it keeps nothing alive that
  would otherwise be freed.

Loading takes a hold through either and then removes both. So something always keeps the object
alive, and a receiver killed in between leaves only roots that end by themselves.
"""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from . import _attachments, _core

TICKET_PREFIX = _core.TICKET_PREFIX.encode()
HELD_PREFIX = _core.HELD_PREFIX.encode()
_RANDOM_BYTES = 12
_TIMEOUT_VARIABLE = "SHM_TRANSIT_TIMEOUT"
_DEFAULT_TIMEOUT = 3600.0  # a task may wait long in a pool's queue
_MAX_TIMEOUT = 1e9  # 31 years: for ever, with no overflow in nanoseconds
_SCOPES = "libshm_transit_scopes"

_timeout: float | None = None


class LapsedError(pickle.UnpicklingError):
    """A pickled reference has lapsed, was loaded before, or lost its heap."""

    __module__ = "libshm"


def get_transit_timeout() -> float:
    """How many seconds a reference pickled by this process keeps its object alive."""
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
    """Set how long references pickled from now on keep their objects alive.

    None goes back to $SHM_TRANSIT_TIMEOUT, or else to one hour.
    """
    global _timeout
    _timeout = None if seconds is None else _checked(seconds)


def _checked(seconds: float) -> float:
    if not seconds > 0:
        raise ValueError(f"the transit timeout must be a positive number of "
                         f"seconds, not {seconds!r}")
    return float(min(seconds, _MAX_TIMEOUT))


def _random_name() -> bytes:
    return os.urandom(_RANDOM_BYTES).hex().encode()


class _Scope(NamedTuple):
    heap_id: int
    owner: int  # the handle that opened it
    name: bytes  # its tickets' suffixes begin with this

    @property
    def marker(self) -> bytes:
        """A root that exists while the scope is open."""
        return HELD_PREFIX + self.name


def _inherited_settings() -> dict[str, Any]:
    """What multiprocessing hands on to each new process, whichever way it starts it."""
    process = sys.modules.get("multiprocessing.process")
    return process.current_process()._config if process else {}  # type: ignore[no-any-return]


@contextlib.contextmanager
def scope(attachment: _core.Attachment) -> Iterator[None]:
    """Bind the tickets of this process, and of those that it starts, to a block."""
    import multiprocessing.process  # noqa: F401

    settings = _inherited_settings()
    opened = _Scope(attachment.id, attachment.handle_id, _random_name() + b"/")
    try:
        attachment.root_set_owned(opened.marker, attachment.new_buffer(0), opened.owner)
        settings[_SCOPES] = (opened, *settings.get(_SCOPES, ()))
        yield
    finally:
        settings[_SCOPES] = tuple(each for each in settings.get(_SCOPES, ()) if each != opened)
        if attachment.handle_id == opened.owner:  # not in a fork child
            attachment.root_remove(opened.marker)
            drop(attachment, opened.name)


def drop(attachment: _core.Attachment, prefix: bytes = b"") -> int:
    """Remove tickets, and count them."""
    return sum(map(attachment.root_remove, attachment.root_names_under(TICKET_PREFIX + prefix)))


def _issue_in(within: _Scope, item: _core.Object) -> bytes | None:
    """Make a ticket that ends with a scope. None if the scope has been closed."""
    attachment = item._attachment
    ticket = TICKET_PREFIX + within.name + _random_name()
    was_open = attachment.root_exists(within.marker)
    try:
        attachment.root_set_owned(ticket, item, within.owner)
    except ProcessLookupError:
        # This worker has outlived the scope's process, so probably no one will load its results.
        attachment.root_set_owned(ticket, item, attachment.handle_id)
        return ticket
    # A scope removes its marker and then its tickets, so it may have missed this one.
    if not attachment.root_exists(within.marker):
        attachment.root_remove(ticket)
    return ticket if was_open else None


def _senders_root(ticket: bytes) -> bytes:
    return HELD_PREFIX + ticket[len(TICKET_PREFIX):]


def issue(item: _core.Object) -> tuple[str, int, bytes]:
    """Put an object in transit, and give the arguments by which _claim gets it."""
    attachment = item._attachment
    for each in _inherited_settings().get(_SCOPES, ()):  # the innermost first
        if each.heap_id == attachment.id and (ticket := _issue_in(each, item)):
            break
    else:
        ticket = TICKET_PREFIX + _random_name()
        attachment.root_set(ticket, item, math.ceil(get_transit_timeout() * 1000))
    attachment.root_set_while_held(_senders_root(ticket), item)
    return attachment.path, attachment.id, ticket


def find_heap(path: str, heap_id: int) -> _core.Attachment:
    """Map the heap that a pickle names."""
    attachment = _attachments.by_identity(path, heap_id)
    if attachment is None:
        raise LapsedError(f"the heap that this pickle refers to is no longer "
                          f"served at {path!r}")
    return attachment


def take(path: str, heap_id: int, ticket: bytes) -> _core.Object:
    """Take an object out of transit."""
    attachment = find_heap(path, heap_id)
    names = ticket, _senders_root(ticket)
    for name in names:
        if (item := attachment.root_hold(name, 0)) is not None:
            break
    else:
        raise LapsedError(
            "this pickled reference was loaded before, or has lapsed: pickle once for each "
            "receiver, and keep the object until it is loaded or send it within "
            "heap.transit_scope(); or publish it in heap.roots")
    for name in names:
        attachment.root_remove(name)
    return item


class Lapsed:
    """What a multiprocessing.Pool loads in place of a lapsed reference. Any use raises the error.

    A pool hangs if loading a task or a result fails, but passes on an error from the task itself.
    """

    def __init__(self, error: LapsedError) -> None:
        self.__reason = str(error)

    def _fail(self, *arguments: object) -> NoReturn:
        raise LapsedError(self.__reason)

    __getattr__ = __getitem__ = __setitem__ = __len__ = __iter__ = __enter__ = __exit__ = _fail
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __matmul__ = _fail
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _fail
    __reduce_ex__ = _fail  # A task may return its argument unused.

    def __repr__(self) -> str:
        return "<a lapsed libshm reference>"


def _claim(path: str, heap_id: int, ticket: bytes) -> _core.Object | Lapsed:
    try:
        return take(path, heap_id, ticket)
    except LapsedError as error:
        loader = sys._getframe().f_back
        frames = (loader, loader.f_back) if loader and loader.f_back else ()
        if [frame.f_globals.get("__name__") for frame in frames] in (
                ["multiprocessing.queues", "multiprocessing.pool"],
                ["multiprocessing.connection", "multiprocessing.pool"]):
            return Lapsed(error)
        raise


def reduce_reference(item: _core.Object) -> Any:
    """Pickle an object as a reference alone."""
    return _claim, issue(item)

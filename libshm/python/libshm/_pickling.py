"""What an ordinary pickle of shared data holds: a reference, a copy, or both.

An object is not told who pickles it, so the choice goes by the module that called the pickler.
Those known to serve workers get the reference, and those known to save get the copy. Any other
gets both: its pickle gives the same memory if it can, and otherwise the copy.

A pickle with a copy must load where libshm is not installed, so it names nothing of this package.
It looks the package up as it is loaded.
"""

from __future__ import annotations

import contextlib
import contextvars
import copyreg
import functools
import importlib
import importlib.util
import operator
import sys
import weakref
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, Literal, get_args

from . import _core, _transit

Mode = Literal["reference", "copy", "both"]
Reduction = Any  # what __reduce__ returns

# A name stands for its submodules too.
_PICKLERS = ("libshm", "pickle", "copyreg", "cloudpickle", "dill", "joblib.externals.cloudpickle",
             "joblib.externals.loky.cloudpickle_wrapper")
_SENDERS = ("multiprocessing.reduction", "loky.backend.reduction", "joblib.pool",
            "joblib.externals.loky.backend.reduction")
_SAVERS = ("copy", "shelve", "diskcache", "joblib.numpy_pickle", "joblib.hashing",
           "torch.serialization", "pandas.io.pickle", "numpy.lib")

_default: Mode = "both"
_chosen: contextvars.ContextVar[Mode | None] = contextvars.ContextVar("pickling", default=None)


def _checked(mode: Mode) -> Mode:
    if mode not in get_args(Mode):
        raise ValueError(f"the mode is 'reference', 'copy' or 'both', not {mode!r}")
    return mode


def set_pickling(mode: Mode) -> None:
    """Set what this process gives to picklers that are not known to send or to save."""
    global _default
    _default = _checked(mode)


@contextlib.contextmanager
def pickling(mode: Mode) -> Iterator[None]:
    """Choose what every pickler gets in this thread or task, within a with block."""
    token = _chosen.set(_checked(mode))
    try:
        yield
    finally:
        _chosen.reset(token)


@functools.lru_cache(maxsize=256)
def _group_of(module: str) -> tuple[str, ...]:
    for group in (_PICKLERS, _SENDERS, _SAVERS):
        if any(f"{module}.".startswith(f"{name}.") for name in group):
            return group
    return ()


def _mode() -> Mode:
    if chosen := _chosen.get():
        return chosen
    frame: FrameType | None = sys._getframe()
    group: tuple[str, ...] = _PICKLERS
    while frame and (group := _group_of(str(frame.f_globals.get("__name__")))) is _PICKLERS:
        frame = frame.f_back
    return "reference" if group is _SENDERS else "copy" if group is _SAVERS else _default


class _Call:
    """Stands in a pickle for the result of a reduction."""

    def __init__(self, *reduction: Any) -> None:
        self._reduction = reduction

    def __reduce__(self) -> Reduction:
        return self._reduction

    def __call__(self) -> None:
        """Pickle takes only something callable as the function of another reduction."""


# It loads as libshm._unpickle if that exists, and otherwise as a function that takes the copy.
_SPEC = _Call(importlib.util.find_spec, ("libshm",))
_PACKAGE = _Call(importlib.import_module, (_Call(getattr, (_SPEC, "name", "builtins")),))
_UNPICKLE = _Call(getattr, (_PACKAGE, "_unpickle", operator.itemgetter(0)))


def unpickle(payload: tuple[Any, str, str, tuple[Any, ...], tuple[Any, ...]]) -> Any:
    """Rebuild a value from its references, or give its copy if one of them has lapsed."""
    copy, module, function, items, arguments = payload
    if any(item is None for item in items):
        return copy
    return getattr(importlib.import_module(module), function)(*items, *arguments)


def _take_if_there(path: str, heap_id: int, ticket: bytes) -> _core.Object | None:
    try:
        return _transit.take(path, heap_id, ticket)
    except (_transit.LapsedError, OSError, ValueError):
        return None


class _Reference:
    """Stands in a pickle for an object, or for None if that cannot be had."""

    def __init__(self, item: _core.Object) -> None:
        self._item = item

    def __reduce__(self) -> Reduction:
        return _UNPICKLE, ((None, __name__, "_take_if_there", (), _transit.issue(self._item)),)


# One for each object, so that a pickler's memo gives all the views of a buffer one ticket.
_references: weakref.WeakValueDictionary[int, _Reference] = weakref.WeakValueDictionary()


def _rebuild(function: Callable[..., Any], items: tuple[Any, ...],
             arguments: tuple[Any, ...]) -> Any:
    for item in items:
        if type(item) is _transit.Lapsed:
            return item
    return function(*items, *arguments)


def _with_copy(copy: Reduction, function: Callable[..., Any], items: tuple[_core.Object, ...],
               arguments: tuple[Any, ...]) -> Reduction:
    references = tuple(_references.setdefault(id(item), _Reference(item)) for item in items)
    return _UNPICKLE, ((_Call(*copy), function.__module__, function.__name__, references,
                        arguments),)


def reduce_view(function: Callable[..., Any], items: tuple[_core.Object, ...],
                arguments: tuple[Any, ...], copy: Callable[[], Reduction]) -> Reduction:
    """Pickle a value that function(*items, *arguments) rebuilds, and that copy() saves."""
    mode = _mode()
    if mode == "reference":
        return _rebuild, (function, items, arguments)
    return copy() if mode == "copy" else _with_copy(copy(), function, items, arguments)


def _itself(item: _core.Object) -> _core.Object:
    return item


def reduce_object(item: _core.Object, copy: Callable[[], Reduction]) -> Reduction:
    """Pickle a heap object that copy() saves."""
    mode = _mode()
    if mode == "reference":
        return _transit.reduce_reference(item)
    return copy() if mode == "copy" else _with_copy(copy(), _itself, (item,), ())


def _reduce_buffer(buffer: _core.Buffer) -> Reduction:
    return reduce_object(buffer, lambda: (bytearray, (bytes(buffer[:]),)))


copyreg.pickle(_core.Buffer, _reduce_buffer)
copyreg.pickle(_core.Queue, _transit.reduce_reference)
copyreg.pickle(_core.Lock, _transit.reduce_reference)
copyreg.pickle(_core.Message, _transit.reduce_reference)  # in an exception's load_message

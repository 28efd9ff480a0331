"""NumPy arrays in the heap. Only this module imports NumPy.

An array keeps its Buffer alive through its chain of bases. Whether it is in
the heap is read from that chain each time and never remembered, because NumPy
gives the same class to views, which are in the heap, and to private copies.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, SupportsIndex

try:
    import numpy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("libshm's arrays need NumPy: pip install numpy",
                              name="numpy") from error

from . import _core

if TYPE_CHECKING:
    from typing import Literal

    from numpy.typing import ArrayLike, DTypeLike

    Array = numpy.ndarray[Any, Any]
else:
    Array = numpy.ndarray


class SharedArray(Array):
    """An ndarray that pickles as a reference while its data is in a heap."""

    __module__ = "libshm"

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        buffer = buffer_of(self)
        if buffer is None:
            return self.view(numpy.ndarray).__reduce_ex__(protocol)
        return _as_view_of(buffer, self)

    def __array_wrap__(self, array: Array, context: Any = None,
                       return_scalar: bool | None = None) -> Any:
        """Return plain types from arithmetic, whose results are private."""
        if array is self:
            return self
        if numpy.may_share_memory(array, self):  # from squeeze()
            return array.view(type(self))
        if return_scalar is None:  # before NumPy 2
            return_scalar = array.ndim == 0
        return array[()] if return_scalar else array.view(numpy.ndarray)


def _offset_in(buffer: _core.Buffer, array: Array) -> int:
    address: int = array.__array_interface__["data"][0]
    return address - buffer._address if array.size else 0


def buffer_of(array: Array) -> _core.Buffer | None:
    """The Buffer that holds an array's data, if one does."""
    owner: object = array
    while owner is not None and not isinstance(owner, _core.Buffer):
        link = "obj" if isinstance(owner, memoryview) else "base"
        owner = getattr(owner, link, None)
    if owner is not None and 0 <= _offset_in(owner, array) <= len(owner):
        return owner
    return None


def _as_view_of(buffer: _core.Buffer, array: Array) -> tuple[Any, ...]:
    strides = array.strides if array.size else None
    return _view, (buffer, array.shape, array.dtype, _offset_in(buffer, array),
                   strides, array.flags.writeable)


def _view(buffer: Any, shape: tuple[int, ...], dtype: DTypeLike, offset: int,
          strides: tuple[int, ...] | None, writeable: bool) -> SharedArray:
    array = SharedArray(shape, dtype, buffer, offset, strides)
    if not writeable:
        array.flags.writeable = False
    return array


def zeros(attachment: _core.Attachment,
          shape: SupportsIndex | Iterable[SupportsIndex], dtype: DTypeLike,
          order: Literal["C", "F"]) -> SharedArray:
    try:
        lengths = [operator.index(shape)]  # type: ignore[arg-type]
    except TypeError:
        lengths = list(map(operator.index, shape))  # type: ignore[arg-type]
    if any(length < 0 for length in lengths):
        raise ValueError(f"a shape cannot be negative: {tuple(lengths)}")
    # NumPy gives unsized strings a size, and turns subarrays into dimensions.
    model = numpy.empty(0, dtype)
    if model.dtype.hasobject:
        raise TypeError(f"dtype {model.dtype} holds Python objects, which "
                        f"cannot be shared: put the array in a root or a "
                        f"channel to send a copy")
    lengths += model.shape[1:]
    buffer: Any = attachment.new_buffer(math.prod(lengths) * model.itemsize)
    return SharedArray(lengths, model.dtype, buffer, order=order)


def share(attachment: _core.Attachment, source: ArrayLike) -> SharedArray:
    array = numpy.asarray(source)
    buffer = buffer_of(array)
    if buffer is not None and buffer._attachment.id == attachment.id:
        return array.view(SharedArray)
    copy = zeros(attachment, array.shape, array.dtype,
                 "F" if array.flags.fnc else "C")
    copy[...] = array
    return copy


def reduce_into(attachment: _core.Attachment, array: Array) -> Any:
    """Pickle an array as a view of this heap, copying it there if need be.

    Other subclasses have state of their own, so they pickle in their own way.
    """
    if type(array) not in (Array, SharedArray) or array.dtype.hasobject:
        return NotImplemented
    shared = share(attachment, array)
    if not array.flags.writeable:
        shared.flags.writeable = False
    return shared.__reduce_ex__(0)

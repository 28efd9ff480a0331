"""NumPy arrays in the heap. NumPy is imported only with this module.

An array keeps its Buffer alive through its chain of bases. Whether it is in the heap is worked out
each time and never remembered, because NumPy gives the same class to views, which are in the heap,
and to private copies.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, SupportsIndex

try:
    import numpy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("libshm's arrays need NumPy: pip install numpy",
                              name="numpy") from error

from . import _adapters, _core, _pickling

if TYPE_CHECKING:
    from typing import Literal

    from numpy.typing import DTypeLike

    Array = numpy.ndarray[Any, Any]
    RecordArray = numpy.recarray[Any, Any]
    MaskedArray = numpy.ma.MaskedArray[Any, Any]
else:
    Array, RecordArray, MaskedArray = numpy.ndarray, numpy.recarray, numpy.ma.MaskedArray

# A function that rebuilds an array, the buffers that it takes, and its other arguments.
_Recipe = tuple[Callable[..., Any], tuple[_core.Buffer, ...], tuple[Any, ...]]


class SharedArray(Array):
    """An ndarray that other processes get as the same memory, while its data is in a heap."""

    __module__ = "libshm"

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return _reduce(self, self.view(RecordArray if _has_records(self) else Array))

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


class SharedRecordArray(SharedArray, RecordArray):
    """A SharedArray whose fields are attributes."""


class SharedMaskedArray(MaskedArray):
    """A masked array that other processes get as the same data and mask."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return _reduce(self, self.view(MaskedArray))  # type: ignore[no-untyped-call]


def _has_records(array: Array) -> bool:
    return isinstance(array, numpy.recarray)


def _offset_in(buffer: _core.Buffer, array: Array) -> int:
    address: int = array.__array_interface__["data"][0]
    return address - buffer._address if array.size else 0


def buffer_of(array: Array) -> _core.Buffer | None:
    """The Buffer that holds an array's data, if one does."""
    owner: object = array
    while isinstance(owner, (numpy.ndarray, memoryview)):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    if isinstance(owner, _core.Buffer):
        return owner if 0 <= _offset_in(owner, array) <= len(owner) else None
    # The chain may end at something that has borrowed a Buffer's bytes, such as a tensor.
    return _core.buffer_at(array.__array_interface__["data"][0]) if array.nbytes else None


def is_shared(array: Array) -> bool:
    return buffer_of(array) is not None


def describe(buffer: _core.Buffer, array: Array) -> tuple[Any, ...]:
    strides = array.strides if array.size else None
    return array.shape, array.dtype, _offset_in(buffer, array), strides, array.flags.writeable


def _view(buffer: Any, shape: tuple[int, ...], dtype: DTypeLike, offset: int,
          strides: tuple[int, ...] | None, writeable: bool) -> SharedArray:
    _adapters.notice_torch()
    array = SharedArray(shape, dtype, buffer, offset, strides)
    if not writeable:
        array.flags.writeable = False
    return array


def _record_view(*arguments: Any) -> SharedArray:
    return _view(*arguments).view(SharedRecordArray)


def _masked(data: Array, mask: Array, fill_value: Any, hard: bool) -> SharedMaskedArray:
    return SharedMaskedArray(data.view(Array), mask.view(Array),  # type: ignore[no-untyped-call]
                             fill_value=fill_value, hard_mask=hard)


def _masked_view(data: _core.Buffer, mask: _core.Buffer, in_data: tuple[Any, ...],
                 in_mask: tuple[Any, ...], *options: Any) -> SharedMaskedArray:
    return _masked(_view(data, *in_data), _view(mask, *in_mask), *options)


def _masked_parts(array: Any) -> tuple[Array, Array, tuple[Any, bool]]:
    mask = numpy.ma.getmaskarray(array)  # type: ignore[no-untyped-call]
    # Unlike the property, the attribute stays None for the default, which may not fit the dtype.
    return array.data, mask, (array._fill_value, array.hardmask)


def _recipe(array: Array) -> _Recipe | None:
    """How to rebuild an array as the same memory; None if it is private."""
    buffer = buffer_of(array)
    if buffer is None:
        return None
    if _has_records(array):
        return _record_view, (buffer,), describe(buffer, array)
    if not isinstance(array, numpy.ma.MaskedArray):
        return _view, (buffer,), describe(buffer, array)
    data, mask, options = _masked_parts(array)
    mask_buffer = buffer_of(mask)
    if mask_buffer is None:
        return None
    return _masked_view, (buffer, mask_buffer), (
        describe(buffer, data), describe(mask_buffer, mask), *options)


def _reduce(array: Array, plain: Array) -> Any:
    copy = numpy.asanyarray, (plain,)
    recipe = _recipe(array)
    return copy if recipe is None else _pickling.reduce_view(*recipe, lambda: copy)


def new(allocate: Callable[[int], Any], shape: SupportsIndex | Iterable[SupportsIndex],
        dtype: DTypeLike, order: Literal["C", "F"]) -> SharedArray:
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
    _adapters.notice_torch()
    buffer = allocate(math.prod(lengths) * model.itemsize)
    return SharedArray(lengths, model.dtype, buffer, order=order)


def _share_data(attachment: _core.Attachment, array: Array) -> SharedArray:
    buffer = buffer_of(array)
    if buffer is not None and buffer._attachment.id == attachment.id:
        return array.view(SharedArray)
    # Assignment leaves the padding between fields as it was.
    allocate = attachment.new_buffer if array.dtype.names else attachment.new_uninitialized
    copy = new(allocate, array.shape, array.dtype, "F" if array.flags.fnc else "C")
    copy[...] = array
    return copy


def share(attachment: _core.Attachment, array: Array) -> Array:
    kind = type(array)
    if kind in (Array, SharedArray, numpy.memmap):
        return _share_data(attachment, array)
    if kind in (RecordArray, SharedRecordArray):
        return _share_data(attachment, array).view(SharedRecordArray)
    if kind in (MaskedArray, SharedMaskedArray):
        data, mask, options = _masked_parts(array)
        kind = type(data)
        if kind in (Array, SharedArray, numpy.memmap):
            return _masked(_share_data(attachment, data), _share_data(attachment, mask), *options)
    raise _not_whole(kind)


def _not_whole(kind: type) -> TypeError:
    return TypeError(f"a {kind.__name__} cannot be shared whole: share numpy.asarray() of it if "
                     f"its values are all that you need")


def _refuse_richer_arrays(values: object) -> None:
    """A class that overrides NumPy's operations has more than values, such as units or labels."""
    kind = type(values)
    if kind in (Array, SharedArray, numpy.memmap) or isinstance(values, numpy.generic):
        return
    if any(getattr(kind, name, None) for name in ("__array_ufunc__", "__array_function__")):
        raise _not_whole(kind)
    if isinstance(values, Sequence) and not isinstance(values, (str, bytes, bytearray, memoryview)):
        for member in values:
            if type(member) not in (int, float):
                _refuse_richer_arrays(member)


def from_values(values: object) -> Array:
    """The array that NumPy makes of something else, unless that would lose or alter anything."""
    _refuse_richer_arrays(values)
    array = numpy.asanyarray(values)  # __array__ may give a masked array
    if array.dtype.hasobject:
        raise TypeError(f"this {type(values).__name__} is not an array, a tensor or a frame, and "
                        f"has none inside: use heap.dict() or heap.list() for Python objects")
    if isinstance(values, Sequence) and array.ndim > 0 and array.dtype.kind in "fcSU":
        originals = numpy.array(values, object)
        # NaN differs from itself. An int and a float are compared exactly.
        if ((originals != array.astype(object)) & (array == array)).any():
            raise TypeError(f"an array of dtype {array.dtype} would change some of these values: "
                            f"heap.list() keeps them as they are")
    return array


def reduce_into(attachment: _core.Attachment, array: Array) -> Any:
    """Pickle an array as a view of this heap, copying it there if need be.

    A private instance of any other subclass pickles in its own way, and arrives private.
    """
    kind = type(array)
    if array.dtype.hasobject or not (
            kind in (Array, SharedArray)
            or kind in (SharedRecordArray, SharedMaskedArray) and buffer_of(array) is not None):
        return NotImplemented
    shared = share(attachment, array)
    if not array.flags.writeable:
        shared.flags.writeable = False
    recipe = _recipe(shared)
    assert recipe is not None
    function, buffers, arguments = recipe
    return function, (*buffers, *arguments)

"""pandas DataFrames and Series in the heap. Only this module imports pandas.

A shared frame is an ordinary one whose arrays lie in the heap. pandas strips subclasses from some
arrays and minds them in others, so they are plain ndarrays, and it is the frame that pickles them
as references. To do so it is taken apart: into its arrays, and a pickle of all the rest.
"""

from __future__ import annotations

import copyreg
import io
import pickle
from typing import Any

import numpy
import pandas

from . import _array, _core, _pickling

Frame = Any
_CLASSES = pandas.DataFrame, pandas.Series


def _nth_array(index: int) -> _array.Array:
    """A placeholder in a frame's skeleton, which _Assembler replaces with a lookup."""
    raise pickle.UnpicklingError(f"array {index} is kept beside this pickle")


class _Disassembler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.arrays: list[_array.Array] = []

    def reducer_override(self, value: Any) -> Any:
        if type(value) in (numpy.ndarray, _array.SharedArray):
            self.arrays.append(value)
            return _nth_array, (len(self.arrays) - 1,)
        return _reduce_plainly(value) if isinstance(value, _CLASSES) else NotImplemented


class _Assembler(pickle.Unpickler):
    def __init__(self, skeleton: bytes, arrays: list[_array.Array]) -> None:
        super().__init__(io.BytesIO(skeleton))
        self._arrays = [numpy.asarray(array) for array in arrays]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _nth_array.__name__):
            return self._arrays.__getitem__
        return super().find_class(module, name)


def _disassemble(frame: Frame) -> tuple[bytes, list[_array.Array]]:
    file = io.BytesIO()
    disassembler = _Disassembler(file)
    disassembler.dump(frame)
    return file.getvalue(), disassembler.arrays


def _assemble(skeleton: bytes, arrays: list[_array.Array]) -> Frame:
    frame = _Assembler(skeleton, arrays).load()
    if type(frame) not in copyreg.dispatch_table:
        copyreg.pickle(type(frame), _reduce)  # for a subclass
    return frame


def _columns_shared(frame: Frame) -> list[bool]:
    """Whether each block of columns is in a heap, leaving out those that cannot be."""
    blocks = (block.values for block in frame._mgr.blocks)
    # pandas's own arrays keep their values under one of these names.
    arrays = (getattr(each, "_ndarray", getattr(each, "_data", each)) for each in blocks)
    return [_array.buffer_of(array) is not None for array in arrays
            if isinstance(array, numpy.ndarray) and not array.dtype.hasobject]


def is_shared(frame: Frame) -> bool:
    return set(_columns_shared(frame)) == {True}


def share(attachment: _core.Attachment, frame: Frame) -> Frame:
    frame = frame.copy(deep=False)
    # pandas merges blocks of one dtype when it sees fit, which would take them out of the heap.
    frame._consolidate_inplace()
    skeleton, arrays = _disassemble(frame)
    return _assemble(skeleton, [array.copy() if array.dtype.hasobject
                                else _array.share(attachment, array) for array in arrays])


def reduce_into(_attachment: _core.Attachment, frame: Frame) -> Any:
    """Pickle a frame for a root or a channel, whose pickler puts arrays in the heap."""
    return _assemble, _disassemble(frame)


def _view(*arguments: Any) -> Frame:
    *buffers, skeleton, places = arguments
    unused = iter(buffers)
    return _assemble(skeleton, [_array._view(next(unused), *place) if isinstance(place, tuple)
                                else place for place in places])


def _reduce_plainly(frame: Frame) -> Any:
    return frame.__reduce_ex__(0)  # A later protocol's form is valid only for the frame itself.


def _reduce(frame: Frame) -> Any:
    if not any(_columns_shared(frame)):
        return frame.__reduce_ex__(2)
    skeleton, arrays = _disassemble(frame)
    buffers = [_array.buffer_of(array) for array in arrays]
    places = [array if buffer is None else _array.describe(buffer, array)
              for array, buffer in zip(arrays, buffers)]
    return _pickling.reduce_view(_view, tuple(each for each in buffers if each is not None),
                                 (skeleton, places), lambda: _reduce_plainly(frame))


for _kind in _CLASSES:
    copyreg.pickle(_kind, _reduce)

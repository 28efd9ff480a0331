"""Finding the module that deals with a value from NumPy, PyTorch or pandas.

None of those is imported before the program has imported it. Each adapter has the functions share,
is_shared and reduce_into.
"""

from __future__ import annotations

import functools
import importlib
import sys
from typing import Any

_ADAPTERS = (("numpy", "ndarray", "libshm._array"), ("torch", "Tensor", "libshm._tensor"),
             ("pandas", "DataFrame", "libshm._frame"), ("pandas", "Series", "libshm._frame"))


def loaded_class(module: str, name: str) -> Any:
    """A class for isinstance(), which nothing matches if its module is not loaded."""
    return getattr(sys.modules.get(module), name, ())


@functools.lru_cache(maxsize=256)
def _adapter_of(kind: Any) -> Any:
    for module, name, adapter in _ADAPTERS:
        if issubclass(kind, loaded_class(module, name)):
            return importlib.import_module(adapter)
    return None


def adapter_for(value: object) -> Any:
    """The adapter for an array, a tensor or a frame, and None for anything else."""
    kind: Any = type(value)
    return _adapter_of(kind)


def notice_torch() -> None:
    """Teach PyTorch to leave tensors in the heap, once the program has imported it.

    torch.from_numpy makes such a tensor without calling this package. So this is done whenever a
    process gets a heap or an array.
    """
    if "torch.multiprocessing" in sys.modules and "libshm._tensor" not in sys.modules:
        importlib.import_module("libshm._tensor")

"""Share buffers, arrays and any picklable value between processes.

    heap = libshm.attach(create=True)
    frame = heap.array((1080, 1920), "uint8")  # workers get the same memory

Objects are collected: nothing needs unlinking, and what a killed process held
is freed. A pickled reference that no one loads keeps its object for the transit
timeout, which is an hour by default.
"""

from typing import TYPE_CHECKING, Any

from . import _pickling
from ._channel import Channel
from ._core import VERSION, Buffer, Lock
from ._dict import Dict, DictStats
from ._heap import Heap, Stats, attach
from ._list import List
from ._pickling import pickling, set_pickling
from ._roots import Roots
from ._share import is_shared
from ._transit import LapsedError, get_transit_timeout, set_transit_timeout

__version__ = VERSION
_unpickle = _pickling.unpickle  # Saved files look for it here.

# SharedArray is left out so that "import *" works without NumPy.
__all__ = [
    "Buffer",
    "Channel",
    "Dict",
    "DictStats",
    "Heap",
    "LapsedError",
    "List",
    "Lock",
    "Roots",
    "Stats",
    "attach",
    "get_transit_timeout",
    "is_shared",
    "pickling",
    "set_pickling",
    "set_transit_timeout",
]

if TYPE_CHECKING:
    from ._array import SharedArray as SharedArray  # noqa: F401

    __all__ += ["SharedArray"]
else:
    def __getattr__(name: str) -> Any:
        if name != "SharedArray":
            raise AttributeError(f"module 'libshm' has no attribute {name!r}")
        from ._array import SharedArray
        return SharedArray

"""Share buffers, arrays and any picklable value between processes.

    heap = libshm.attach(create=True)
    frame = heap.array((1080, 1920), "uint8")  # pickles as a reference

Objects are collected: nothing needs unlinking, and a killed process leaks
nothing.
"""

from typing import TYPE_CHECKING, Any

from ._channel import Channel
from ._core import VERSION, Buffer
from ._heap import Heap, Stats, attach, is_shared
from ._roots import Roots
from ._transit import LapsedError, get_transit_timeout, set_transit_timeout

__version__ = VERSION

# SharedArray is left out so that "import *" works without NumPy.
__all__ = [
    "Buffer",
    "Channel",
    "Heap",
    "LapsedError",
    "Roots",
    "Stats",
    "attach",
    "get_transit_timeout",
    "is_shared",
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

"""The sections, in the order in which they run. A function's docstring is the section's title."""

from typing import Callable

from . import (big_heap, channels, churn, collector, full_heap, instructions, locks, maps, memory,
               pressure, python, recovery, scaling, speed, tenfold, whole)
from .programs import Bench
from .results import Findings

SECTIONS: dict[str, Callable[[Bench, Findings], None]] = {
    "core": speed.core,
    "extra": speed.extra,
    "instructions": instructions.instructions,
    "programs": whole.programs,
    "pressure": pressure.pressure,
    "scaling": scaling.scaling,
    "full": full_heap.full,
    "overhead": pressure.overhead,
    "cold": memory.cold,
    "growth": memory.growth,
    "big": big_heap.big,
    "tenfold": tenfold.tenfold,
    "takeover": recovery.takeover,
    "locks": locks.locks,
    "maps": maps.maps,
    "churn": churn.churn,
    "collector": collector.collector,
    "channels": channels.channels,
    "python": python.python,
}
WORKLOADS = [*speed.CORE, *speed.EXTRA, *whole.PROGRAMS]

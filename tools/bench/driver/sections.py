"""The sections, in the order in which they run. A function's docstring is the section's title."""

from typing import Callable

from . import speed
from .programs import Bench
from .results import Findings

SECTIONS: dict[str, Callable[[Bench, Findings], None]] = {
    "core": speed.core,
    "extra": speed.extra,
}
WORKLOADS = [*speed.CORE, *speed.EXTRA]

"""Long waits as a series of short ones.

Signals do not interrupt the library's waits. Python runs its handlers between
two slices, and that is how Ctrl-C gets through.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

_SLICE_SECONDS = 0.1


def slices(timeout: float | None) -> Iterator[int]:
    """Yield waits in milliseconds, at least one, until `timeout` is over."""
    remaining = math.inf if timeout is None else timeout
    if math.isnan(remaining):
        raise ValueError("a timeout must be a number of seconds, or None")
    deadline = time.monotonic() + remaining
    while True:
        yield math.ceil(max(0, min(remaining, _SLICE_SECONDS)) * 1000)
        remaining = deadline - time.monotonic()
        if remaining <= 0:
            return

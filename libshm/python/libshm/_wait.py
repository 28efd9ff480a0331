"""Long waits that Ctrl-C can end.

Signals do not interrupt the library's waits. Python runs its handlers between
two slices of a wait, or while another thread does the waiting.
"""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator

_SLICE_SECONDS = 0.1


def deadline_after(timeout: float | None) -> float:
    """When a wait ends, by time.monotonic()."""
    if timeout is not None and math.isnan(timeout):
        raise ValueError("a timeout must be a number of seconds, or None")
    return math.inf if timeout is None else time.monotonic() + timeout


def slices(timeout: float | None) -> Iterator[int]:
    """Yield waits in milliseconds, at least one, until `timeout` is over."""
    deadline = deadline_after(timeout)
    while True:
        yield math.ceil(max(0, min(deadline - time.monotonic(), _SLICE_SECONDS)) * 1000)
        if time.monotonic() >= deadline:
            return


def threads_may_run() -> bool:
    """False once the interpreter is shutting down. Before 3.12, Thread.start() then hangs."""
    return not sys.is_finalizing()


def interruptibly(call: Callable[[], None]) -> None:
    """Run a call that has no timeout in a thread, so that Ctrl-C works.

    If the wait is interrupted, the call goes on until it ends by itself.
    """
    if not threads_may_run():
        call()
        return
    failures: list[Exception] = []

    def attempt() -> None:
        try:
            call()
        except Exception as failure:
            failures.append(failure)

    thread = threading.Thread(target=attempt, name="libshm", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # at shutdown, or at the limit of threads
        call()
        return
    while thread.is_alive():
        thread.join(_SLICE_SECONDS)
    if failures:
        raise failures.pop()

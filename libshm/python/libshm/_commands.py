"""The entry points that put the bundled commands on the PATH."""

import os
import signal
import sys
from typing import NoReturn


def _run(command: str) -> NoReturn:
    # Python ignores these two, and exec would pass that on.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    path = os.path.join(os.path.dirname(__file__), "bin", command)
    os.execv(path, [path, *sys.argv[1:]])


def shmd() -> NoReturn:
    _run("shmd")


def shmstat() -> NoReturn:
    _run("shmstat")


def shmctl() -> NoReturn:
    _run("shmctl")

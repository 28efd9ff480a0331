"""Brokers, interpreters and waiting, for the tests."""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import textwrap
import time
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import libshm

PACKAGE = Path(libshm.__file__).parent
TREE = Path(__file__).resolve().parents[2]
PATIENCE = 60  # seconds that only a fault uses up
MIB = 1 << 20


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


@contextlib.contextmanager
def served(name, limit="256M"):
    """A heap whose broker runs while the block does."""
    command = [PACKAGE / "bin/shmd", "--heap", name, "--limit", limit]
    handles = []

    def attached():
        assert broker.poll() is None, "shmd has exited"
        with contextlib.suppress(FileNotFoundError):
            handles.append(libshm.attach(name))
        return handles

    with subprocess.Popen(command) as broker:
        try:
            wait_until(attached)
            with handles[0] as heap:
                yield heap
        finally:
            broker.terminate()


def live(heap):
    """The objects and bytes that survive a collection."""
    gc.collect()
    heap.collect()
    stats = heap.stats()
    return stats.live_objects, stats.live_bytes


def python_command(source):
    return [sys.executable, "-c", "import libshm\n" + textwrap.dedent(source)]


def run_python(source, stdin=b""):
    """Run code in a fresh interpreter, which must end cleanly, and give its output."""
    result = subprocess.run(python_command(source), input=stdin, capture_output=True,
                            timeout=PATIENCE)
    assert (result.returncode, result.stderr.decode()) == (0, "")
    return result.stdout


def fork(work):
    """Run `work` in a child, which exits with 0 unless it raises."""
    pid = os.fork()
    if pid == 0:
        try:
            work()
            os._exit(0)
        finally:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
    return pid


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def for_worker(value, protocol=None):
    """The pickle that multiprocessing would send."""
    return bytes(ForkingPickler.dumps(value, protocol))


def as_worker_gets(value):
    data = for_worker(value)
    assert len(data) < 4000, "the data was copied"
    return pickle.loads(data)

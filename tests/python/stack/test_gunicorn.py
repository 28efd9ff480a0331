"""The example web application, under the real gunicorn on loopback."""

import collections
import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support import PATIENCE, TREE, wait_until

WORKERS = 3
LIMIT = 1000
PRIMES = {10: 4, 1000: 168, 100_000: 9592}


class Server:
    def __init__(self, master, port):
        self.master, self.port = master, port

    def get(self, path):
        """The status and the answer; or None twice, if the worker died first."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, json.loads(response.read())
        except (ConnectionError, http.client.HTTPException):
            return None, None
        finally:
            connection.close()

    def ask(self, number):
        limit = list(PRIMES)[number % len(PRIMES)]
        status, answer = self.get(f"/primes/{limit}")
        assert status != 200 or answer == {"primes": PRIMES[limit]}
        return status

    def workers(self):
        pid = self.master.pid
        return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))

    def kill_oldest_worker(self):
        wait_until(lambda: len(self.workers()) == WORKERS)
        victim = self.workers()[0]
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: victim not in self.workers())


@contextlib.contextmanager
def gunicorn(*options):
    with socket.create_server(("127.0.0.1", 0)) as listener, subprocess.Popen(
            [sys.executable, "-m", "gunicorn", "--bind", f"fd://{listener.fileno()}", "--workers",
             str(WORKERS), "--log-level", "error", *options, "webapp:application"],
            cwd=TREE / "tools/examples/python", pass_fds=[listener.fileno()],
            start_new_session=True,
            env=os.environ | {"RATE_LIMIT": str(LIMIT), "RATE_WINDOW": "3600"}) as master:
        try:
            yield Server(master, listener.getsockname()[1])
        finally:
            os.killpg(master.pid, signal.SIGKILL)


def test_counts_are_exact_and_outlive_every_worker(heap):
    statuses = collections.Counter()
    with gunicorn("--preload") as server, ThreadPoolExecutor(6) as clients:
        for _ in range(WORKERS):
            statuses.update(clients.map(server.ask, range(400)))
            server.kill_oldest_worker()
        _, stats = server.get("/stats")
    assert statuses == {200: LIMIT, 429: 200}
    assert stats["counts"] == {"requests": 1200, "refused": 200}
    assert stats["cache"]["hits"] + stats["cache"]["misses"] == LIMIT
    assert stats["cache"]["misses"] <= WORKERS * len(PRIMES)


@pytest.mark.parametrize("options", [[], ["--threads", "2"]], ids=["sync", "threads"])
def test_workers_killed_in_mid_request_put_only_those_requests_in_doubt(heap, options):
    with gunicorn(*options) as server, ThreadPoolExecutor(6) as clients:
        pending = [clients.submit(server.ask, number) for number in range(1500)]
        for milestone in pending[100::250]:
            milestone.result()
            server.kill_oldest_worker()
        statuses = collections.Counter(each.result() for each in pending)
        counts = server.get("/stats")[1]["counts"]
    cut_off = statuses.pop(None, 0)
    assert set(statuses) == {200, 429} and cut_off <= 6 * 6
    assert LIMIT - cut_off <= statuses[200] <= LIMIT
    assert 1500 - cut_off <= counts["requests"] <= 1500
    assert statuses[429] <= counts["refused"] <= statuses[429] + cut_off

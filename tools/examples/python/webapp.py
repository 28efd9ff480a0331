"""A WSGI application whose workers share a cache, a rate limit and their counts.

    shmd -- gunicorn --workers 4 webapp:application
    curl localhost:8000/primes/100000
    curl localhost:8000/stats

Each change is one atomic call on a heap.dict, so any worker may be killed at any moment. No count
is lost, no client gets past its limit, and the other workers never wait for the dead one.
"""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Callable
from typing import Any

import libshm

REQUESTS_PER_WINDOW = int(os.environ.get("RATE_LIMIT", "100"))
WINDOW_SECONDS = float(os.environ.get("RATE_WINDOW", "60"))

heap = libshm.attach()
cache = heap.dict("cache", max_bytes=16 << 20)
windows = heap.dict("rate limit")  # An entry goes when its window ends.
counts = heap.dict("counts")


def count_primes(limit: int) -> int:
    """Stands for any answer that is slow to work out."""
    sieve = bytearray(2) + b"\1" * (limit - 1)
    for number in range(2, math.isqrt(limit) + 1):
        sieve[number * number::number] = bytes(len(range(number * number, limit + 1, number)))
    return sum(sieve)


def respond(path: str, client: str) -> tuple[str, object]:
    if path == "/stats":
        return "200 OK", {"counts": dict(counts.items()), "cache": cache.stats()._asdict()}

    # `counts["requests"] += 1` would read and then write, and so lose other workers' requests.
    counts.incr("requests")
    if windows.incr(client, ttl=WINDOW_SECONDS) > REQUESTS_PER_WINDOW:
        counts.incr("refused")
        return "429 Too Many Requests", {"error": "slow down"}

    match = re.fullmatch(r"/primes/([0-9]{1,7})", path)
    if not match:
        return "404 Not Found", {"error": "try /primes/1000"}
    answer = cache.get(path)
    if answer is None:
        answer = {"primes": count_primes(int(match[1]))}
        cache.set(path, answer, ttl=3600)
    return "200 OK", answer


def application(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    status, answer = respond(environ["PATH_INFO"], environ["REMOTE_ADDR"])
    body = json.dumps(answer).encode() + b"\n"
    start_response(status, [("Content-Type", "application/json"),
                            ("Content-Length", str(len(body)))])
    return [body]

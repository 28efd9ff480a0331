"""Describes the machine and the peers' versions."""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

from .results import GIB

PEER_PACKAGES = {"mimalloc": "libmimalloc-dev", "tcmalloc": "libgoogle-perftools-dev",
                 "jemalloc": "libjemalloc-dev", "glibc": "libc6-dev", "Boost": "libboost-dev"}


def first_match(path: str, pattern: str) -> str:
    file = Path(path)
    match = re.search(pattern, file.read_text(), re.MULTILINE) if file.exists() else None
    return match.group(1) if match else "unknown"


def available_bytes() -> int:
    return int(first_match("/proc/meminfo", r"^MemAvailable:\s*(\d+) kB")) * 1024


def peer_versions() -> list[str]:
    if not shutil.which("dpkg-query"):
        return []
    versions = []
    for peer, package in PEER_PACKAGES.items():
        query = subprocess.run(["dpkg-query", "-W", "-f=${Version}", package],
                               capture_output=True, text=True, check=False)
        version = re.match(r"\d+(\.\d+){1,2}", query.stdout)
        if version:
            versions.append(f"{peer} {version.group()}")
    return versions


def describe() -> str:
    processor = first_match("/proc/cpuinfo", r"^model name\s*: (.*)")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    kernel = ".".join(platform.release().split(".")[:2])
    huge = [first_match(f"/sys/kernel/mm/transparent_hugepage/{name}", r"\[(\w+)\]")
            for name in ("enabled", "shmem_enabled")]
    peers = ", ".join(peer_versions())
    return (f"{processor} ({platform.machine()}), {len(os.sched_getaffinity(0))} cores, "
            f"{memory:.0f} GiB, Linux {kernel}; transparent huge pages: {huge[0]}, "
            f"for shared memory: {huge[1]}." + (f"\nPeers: {peers}." if peers else ""))

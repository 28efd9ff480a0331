"""The benchmark counts what it says it counts, and judges and publishes it faithfully."""

import dataclasses
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from driver import chart, speed, tenfold, whole
from driver.programs import ALLOCATORS, Bench, BenchError, run
from driver.results import MIB, Findings, number, with_spread
from driver.sections import SECTIONS

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ["BENCH_BUILD"])


@pytest.fixture
def bench():
    with tempfile.TemporaryDirectory(prefix="shm-") as scratch:
        yield Bench(BUILD, Path(scratch), ["libshm", "glibc"], [], rounds=1, ms=2, shrink=1000)


def core_findings(monkeypatch, bench, libshm_ns):
    """The findings if inline calls take 5 ns, mimalloc 10, Boost 300 and others 20."""
    def worker(allocator, arguments):
        if allocator == "libshm":
            return {"ns": libshm_ns.get(arguments.split()[0], 10)}
        return {"ns": {"mimalloc": 10, "boost": 300, "inline": 5}.get(allocator, 20)}

    monkeypatch.setattr(bench, "worker", worker)
    bench.allocators = ALLOCATORS
    found = Findings()
    speed.core(bench, found)
    return found


def test_numbers_keep_three_digits():
    assert [number(value) for value in (0, 0.012345, 1.5, -23.84, 12345.6)] == [
        "0", "0.0123", "1.50", "-23.8", "12,346"]


def test_an_outlier_moves_neither_median_nor_spread():
    assert with_spread([8, 9, 10, 11, 1000]) == "10 ±10%"


def test_core_targets_are_judged_on_ratios(monkeypatch, bench):
    found = core_findings(monkeypatch, bench, {"burst": 20, "handoff": 2.5})
    assert [target.measured for target in found.targets] == pytest.approx(
        [0.5 ** (1 / 8), 2, 0.5, 0.5, 0.25, 30 / 0.5 ** (1 / 8)])
    assert [target.met for target in found.targets] == [False, False, True, True, True, True]


def test_some_workloads_alone_are_not_judged(monkeypatch, bench):
    bench.workloads = ["burst"]
    assert core_findings(monkeypatch, bench, {}).targets == []


def test_chart_labels_each_ratio(monkeypatch, bench):
    drawing = ElementTree.fromstring(chart.draw(core_findings(monkeypatch, bench, {"burst": 25})))
    assert {"2.50", "burst", "handoff", "geometric mean"} <= set(drawing.itertext())


@pytest.mark.parametrize("workload", [*speed.CORE.values(), *speed.EXTRA.values(), "latency"])
def test_workloads_free_all_that_they_allocate(bench, workload):
    with bench.heap("1G") as heap:
        assert heap.measure("worker-libshm", f"{workload} steps=1")["steps"] > 0
        assert heap.stat()["live_objects"] == 0


def run_on_shim(bench, heap, program):
    return run([sys.executable, "-S", "-c", program],
               heap.environment | {"LD_PRELOAD": str(bench.build / "bench/bin/shim.so")})


def test_the_shim_puts_aligned_objects_in_the_heap(bench):
    with bench.heap() as heap:
        run_on_shim(bench, heap, """if True:
            from ctypes import *
            c = CDLL(None)
            c.malloc.restype = c.calloc.restype = c.realloc.restype = c.memalign.restype = c_void_p
            for size in list(range(16, 40)) * 2:
                assert (c.malloc(size) | c.calloc(size, 1) | c.realloc(None, size)) % 16 == 0
            assert c.memalign(4096, 10) % 4096 == 0
            assert c.malloc_usable_size(c_void_p(c.realloc(c_void_p(c.malloc(1)), 50 << 20))) > 0
            """)
        summary = heap.stat()
        assert summary["live_bytes"] > 50 * MIB and summary["bad_frees"] == 0


def test_the_shim_refuses_a_fork(bench):
    with bench.heap() as heap, pytest.raises(BenchError, match="would share its objects"):
        run_on_shim(bench, heap, "import os; os.fork()")


@pytest.mark.parametrize("pattern", ["relay generations=2 objects=100", "threads requests=20",
                                     "forks requests=5 loaded=100", "sparse mib=1 objects=300"])
def test_patterns_print_the_same_on_libshm(bench, pattern):
    program = whole.prepare(bench, pattern.split()[0])
    program.command = [*program.command, *pattern.split()[1:]]
    ours, glibcs = (whole.measure(bench, program, name, "ns")[1] for name in bench.allocators)
    assert ours == glibcs and json.loads(ours)["checksum"] > 0


def test_a_program_whose_output_varies_is_refused(monkeypatch, bench):
    monkeypatch.setattr(whole, "prepare", lambda *_: whole.Program(["printenv", "LD_PRELOAD"]))
    with pytest.raises(BenchError, match="printed one thing on"):
        whole.compare(bench, Findings(), "lua", bench.allocators)


@pytest.mark.parametrize("allocator", ["libshm", "glibc"])
def test_peak_memory_counts_what_was_written_and_then_freed(bench, allocator):
    program = whole.Program([sys.executable, "-S", "-c",
                             "import time; data = b'x' * (16 << 20); time.sleep(0.2); del data"])
    assert 16 * MIB <= whole.measure(bench, program, allocator, "peak_bytes")[0] < 26 * MIB


@pytest.mark.parametrize("section", ["growth", "takeover", "channels"])
def test_sections_run_to_their_verdicts(bench, section):
    found = Findings()
    SECTIONS[section](bench, found)
    assert found.tables and found.targets


def tenfold_findings(grown):
    """The findings if all takes 1 us, but for the given growth of some calls under some loads."""
    found = Findings()
    for load in tenfold.LOADS:
        for scale in tenfold.SCALES:
            found.record(tenfold.key(load, scale), {
                label: 1000 * (grown.get((label, load.name), 1) if scale > 1 else 1)
                for label in ("shm_alloc", "shm_root_list")})
            found.record(tenfold.key(load, scale, tenfold.IDLE),
                         {"share": grown.get((scale, load.name), 0.001)})
    tenfold.judge(found, shrink=1)
    return found


def test_a_walk_may_grow_tenfold_with_what_it_walks():
    found = tenfold_findings({("shm_root_list", "roots"): 12, ("shm_alloc", "objects"): 2})
    assert [target.met for target in found.targets] == [True, True]
    assert "(!)" not in str(found.tables)


def test_other_growth_and_a_busy_broker_are_marked():
    found = tenfold_findings({("shm_root_list", "roots"): 100, ("shm_root_list", "clients"): 10,
                              ("shm_alloc", "roots"): 10, (10, "finalizers"): 0.02})
    assert [(target.measured, target.met) for target in found.targets] == [(3, False), (2, False)]
    assert [row[:2] for row in found.tables[-1][1:]] == [
        ["shm_alloc", "roots"], ["shm_root_list", "roots"], ["shm_root_list", "clients"]]
    assert str(found.tables).count("(!)") == 3


def test_tenfold_measures_every_exported_call(monkeypatch, bench):
    monkeypatch.setattr(tenfold, "LOADS", tenfold.LOADS[:1])
    found = Findings()
    tenfold.tenfold(bench, found)
    labels = tenfold.labels(found)
    exported = set(re.findall(r"\bshm_\w+", (ROOT / "libshm/libshm.map").read_text()))
    # One takes time by the limit and not by the load, and the other is no call of a program's.
    assert exported - set(re.findall(r"shm_\w+", " ".join(labels))) == {
        "shm_lock_memory", "shm_inline_cache_1"}
    assert all(any(label.startswith(start) for label in labels) for start in tenfold.WALKS)


def test_tenfold_keeps_the_load_that_it_is_asked_for(bench):
    with bench.heap("1G") as heap:
        with heap.background(f"load broker={heap.stat()['broker_pid']} batch_us=1 objects=5000 "
                             "holds=1000 roots=300 finalizers=1000 keys=500 mutexes=20 entries=10 "
                             "clients=5", "tenfold"):
            summary = heap.stat()
            maps, mutexes = (json.loads(heap.tool("shmstat", f"--{view}", "--json"))[view]
                             for view in ("hashmaps", "mutexes"))
            assert heap.tool("shmstat", "--check").startswith("ok")
    assert len(summary["clients"]) == 1 + 5 and summary["live_objects"] > 5000 + 1000 + 1000
    assert 250 < summary["roots"] < 310 and 400 < max(each["entries"] for each in maps) < 510
    assert len(mutexes) == 20 + 1


def test_a_mistyped_option_is_refused(bench):
    with pytest.raises(BenchError, match="usage"):
        bench.worker("glibc", "small worker=2")


def test_the_page_has_a_place_for_every_section():
    page = (ROOT / "docs/performance.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"<!-- figures: (\w+) -->", page)) == sorted(["machine", *SECTIONS])


def refresh(directory, cold, default_settings=True):
    """Refreshes a page of three stale blocks from a run of one section. Gives status and page."""
    page = directory / "performance.md"
    page.write_text("".join(f"On {name}.\n<!-- figures: {name} -->stale<!-- end of figures -->\n"
                            for name in ("machine", "core", "cold")))
    saved = {"machine": "A box.", "default_settings": default_settings,
             "sections": {"cold": dataclasses.asdict(cold)}}
    (directory / "results.json").write_text(json.dumps(saved))
    script = subprocess.run(
        [sys.executable, "-B", ROOT / "tools/bench/refresh_docs.py", directory, directory])
    return script.returncode, page.read_text()


@pytest.mark.parametrize("default_settings", [True, False])
def test_only_a_default_run_refreshes_the_page(tmp_path, default_settings):
    status, page = refresh(tmp_path, Findings([[["a", "b"], ["c", "1"]]]), default_settings)
    assert (status == 0) == default_settings
    assert ("| c | 1 |" in page) == default_settings
    assert page.count("stale") == (1 if default_settings else 3)


def test_the_page_gets_each_measurement_once_and_no_verdict(tmp_path):
    found = Findings([[["Marked", "M/s"], ["tree", "52.3"]]])
    found.target("Slowest marking", 52.3, "at least", 20, " M/s")
    found.target("Attach", 369, "under", 300, " us")
    found.target("A step, against its misses", 406, "at most", 409, " ns")
    status, page = refresh(tmp_path, found)
    assert status == 0
    assert [line for line in page.splitlines() if line.startswith("|") and "---" not in line] == [
        "| Marked | M/s |", "| tree | 52.3 |", "| Figure | Measured |", "| Attach | 369 us |",
        "| A step, against its misses | 406 ns against 409 ns |"]

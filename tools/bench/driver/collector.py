"""The section on the collector."""

from .pressure import PERCENTILES
from .programs import Bench
from .results import GIB, MIB, MILLION, NS_PER_MS, Findings, number

SHAPES = {"list": 1, "tree": 16}  # children per node
GRAPH_SIZES = [MILLION, 10 * MILLION, 100 * MILLION]
BYTES_PER_NODE = 32
COLLECTOR_ROUNDS = 3
PROPORTION_BOUND = 1.5
FRAME_BYTES = 8 * MIB
PIPELINE_LENGTHS = 40  # of an ordinary timed run
LIVE_MIB = 800
LIVE_DATA = {"Arrays of 50 MiB": f"live_size={50 * MIB}", "A list of 64 B nodes": "live_size=64",
             "Manual objects of 64 B": "live_size=64 manual=1"}


def marking(bench: Bench, found: Findings) -> None:
    counts = [count // bench.shrink for count in GRAPH_SIZES]
    bench.need_memory(counts[-1] * BYTES_PER_NODE)
    for shape, fanout in SHAPES.items():
        for count in counts:
            with bench.heap() as heap:
                heap.probe(f"graph objects={count} fanout={fanout}")
                for _ in range(min(bench.rounds, COLLECTOR_ROUNDS)):
                    found.record(f"{shape}/{count}",
                                 heap.measure("insider", f"mark objects={count}"))
    found.tables.append([["Million objects marked a second", *map(number, counts)]] + [
        [shape] + [found.cell(f"{shape}/{count}/per_second", MILLION) for count in counts]
        for shape in SHAPES])
    if bench.shrink == 1:
        rates = [[found.median(f"{shape}/{count}/per_second") for count in counts]
                 for shape in SHAPES]
        found.target("Slowest marking", min(rate for row in rates for rate in row) / MILLION,
                     "at least", 20, " M/s")
        found.target("Marking time per object, 100 million over 1 million",
                     max(row[0] / row[-1] for row in rates), "at most", PROPORTION_BOUND, "×")


def pauses(bench: Bench, found: Findings) -> None:
    variants = {"No collection": 0, "One collection after another": 1}
    sizes = f"objects={MILLION // bench.shrink} steps={3 * MILLION // bench.shrink}"
    for label in bench.in_turn(list(variants), min(bench.rounds, COLLECTOR_ROUNDS)):
        with bench.heap() as heap:
            figures = heap.probe(f"mutate collect={variants[label]} {sizes}")
        found.record(label, figures | {"cycle_ns": figures["ns"] / max(figures["cycles"], 1)})
    columns = PERCENTILES | {"max_ns": "longest", "cycles": "cycles run"}
    found.tables.append([["ns for a mutator's call", *columns.values()]] + [
        [label] + [found.cell(f"{label}/{figure}") for figure in columns] for label in variants])
    busy = list(variants)[-1]
    found.target("99.9th percentile during collections, of one cycle's length",
                 100 * found.ratio(f"{busy}/p999_ns", f"{busy}/cycle_ns"), "under", 1, "%")


def pipeline(bench: Bench, found: Findings) -> None:
    with bench.heap("256M") as heap:
        run = heap.probe(f"frames size={FRAME_BYTES} ms={PIPELINE_LENGTHS * bench.ms}")
    found.record("frames", run)
    found.tables.append([["8 MiB frames in a 256 MiB heap", ""],
                         ["ms per frame", number(run["ns"] / max(run["frames"], 1) / NS_PER_MS)],
                         ["GiB passed", number(run["frames"] * FRAME_BYTES / GIB)],
                         ["Collections", number(run["cycles"])]])
    found.target("Frames refused for lack of memory", run["refused"], "at most", 0, "")


def garbage(bench: Bench, found: Findings) -> None:
    bench.need_memory(2 * GIB / bench.shrink)
    for label, shape in LIVE_DATA.items():
        for command, mib in ("drop-loop", 50), ("drop-once", 600):
            with bench.heap() as heap:
                found.record(f"{label}/{command}", heap.probe(
                    f"{command} {shape} live_mib={LIVE_MIB // bench.shrink} "
                    f"mib={max(mib // bench.shrink, 1)}"))
    columns = [("Peak GiB, dropping 50 MiB objects", "drop-loop/peak_bytes", GIB),
               ("ms for each", "drop-loop/ns", NS_PER_MS),
               ("Seconds to return 600 MiB", "drop-once/ns", 1e9)]
    found.tables.append([[f"Beside {LIVE_MIB} MiB of", *(title for title, _, _ in columns)]] + [
        [label] + [found.cell(f"{label}/{figure}", unit) for _, figure, unit in columns]
        for label in LIVE_DATA])
    peak, _, seconds = (max(found.median(f"{label}/{figure}") for label in LIVE_DATA) / unit
                        for _, figure, unit in columns)
    if bench.shrink == 1:
        found.target("Highest peak while dropping 50 MiB objects", peak, "under", 1.1, " GiB")
        found.target("Longest time from a drop to its memory's return", seconds, "under", 15, " s")


def collector(bench: Bench, found: Findings) -> None:
    """Collected objects"""
    marking(bench, found)
    pauses(bench, found)
    pipeline(bench, found)
    garbage(bench, found)
    with bench.heap() as heap:
        found.target("Spans for a million 4-byte objects",
                     heap.probe("tiny")["span_bytes"] / MIB, "under", 5, " MiB")

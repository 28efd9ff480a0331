"""The section on maps: their speed beside three other stores, and how they do as caches."""

from typing import Iterator, Sequence

from .programs import Bench, Figures, Heap, Item, default_environment
from .results import GIB, MILLION, NS_PER_MS, Findings, number

STORES = {"libshm": "libshm", "libshm, as a cache": f"libshm max_bytes={GIB}",
          "libcuckoo (threads)": "libcuckoo", "LMDB": "lmdb", "Boost and a mutex": "boost"}
MIXES = {"95:5": "sets=5", "50:50": "sets=50",
         "95:5, skewed": "sets=5 skew=99", "50:50, skewed": "sets=50 skew=99"}
LEAST_OVER_CUCKOO = {"95:5": 1, "50:50": 0.8}
CALLS = {"get_ns": "Get", "miss_ns": "Get an absent key", "insert_ns": "Set a new key, from empty",
         "replace_ns": "Replace a value", "remove_ns": "Remove"}
SLOW_STORES = ["LMDB", "Boost and a mutex"]  # which are far behind, and are run once
MOST_ROUNDS = 3
BYTES_PER_ENTRY = 200


def on_a_heap(bench: Bench, arguments: str, program: str = "map-cache",
              limit: str = "16G") -> Figures:
    with bench.heap(limit) as heap:
        return heap.measure(program, arguments)


def in_turn(bench: Bench, items: Sequence[Item]) -> Iterator[Item]:
    return bench.in_turn(items, min(bench.rounds, MOST_ROUNDS))


def shrunk(bench: Bench, count: int) -> int:
    return max(count // bench.shrink, min(count, 1000))


def mixes(bench: Bench, found: Findings) -> None:
    settings = f"keys={shrunk(bench, 200_000)} warm_ms={bench.ms} ms={2 * bench.ms}"
    fast = [store for store in STORES if store not in SLOW_STORES]
    for mix, options in MIXES.items():
        for store in [*in_turn(bench, fast), *SLOW_STORES]:
            arguments = f"{STORES[store]} {options} {settings}"
            if store.startswith("libshm"):
                figures = on_a_heap(bench, arguments, "map-mix")
            else:
                figures = Heap(bench.build, default_environment()).measure("map-mix", arguments)
            found.record(f"{mix}/{store}", figures)
    found.tables.append([["Million calls a second, gets to sets", *STORES]] + [
        [mix, *(found.cell(f"{mix}/{store}/per_second", MILLION) for store in STORES)]
        for mix in MIXES])
    for mix, least in LEAST_OVER_CUCKOO.items():
        found.target(f"Calls at {mix}, over libcuckoo's", found.ratio(
            f"{mix}/libshm/per_second", f"{mix}/libcuckoo (threads)/per_second"),
            "at least", least, "×")


def sizes(bench: Bench, found: Findings) -> None:
    small, big = shrunk(bench, 100_000), shrunk(bench, 10 * MILLION)
    bench.need_memory(big * BYTES_PER_ENTRY)
    for keys in [*in_turn(bench, [small]), big]:
        found.record(str(keys), on_a_heap(bench, f"scale keys={keys}"))
    rows = [(f"{label}, ns", figure, 1.0) for figure, label in CALLS.items()] + [
        ("Count the entries, ms", "count_ns", NS_PER_MS),
        ("Bytes of heap for each entry of 116", "bytes", 1),
        ("Bytes left for each, once removed", "bytes_left", 1)]
    found.tables.append([["One worker", f"{small:,} entries", f"{big:,} entries"]] + [
        [label, found.cell(f"{small}/{figure}", unit), found.cell(f"{big}/{figure}", unit)]
        for label, figure, unit in rows])


def full_cache(bench: Bench, found: Findings) -> None:
    crews = {"One worker": 1, "Two workers": 2}
    for label, workers in crews.items():
        for full in in_turn(bench, [0, 1]):
            found.record(f"{label}/{full}", on_a_heap(
                bench, f"sets keys={shrunk(bench, 200_000)} workers={workers} full={full}"))
    found.tables.append([["ns to set a new key in a cache", "With room", "Full"]] + [
        [label, found.cell(f"{label}/0/ns"), found.cell(f"{label}/1/ns")] for label in crews])
    for label in crews:
        found.target(f"{label}: a set in a full cache over one with room",
                     found.ratio(f"{label}/1/ns", f"{label}/0/ns"), "at most", 2, "×")


def hit_ratios(bench: Bench, found: Findings) -> None:
    table = [["Hits, % of requests", "Entries", "libshm", "Exact LRU"]]
    leads = []
    for skew, entries, scans in [(skew, entries, scans) for skew in (99, 70)
                                 for entries in (10_000, 100_000) for scans in (0, 1)]:
        figures = on_a_heap(
            bench, f"hits skew={skew} scans={scans} keys={shrunk(bench, MILLION)} "
            f"entries={max(entries // bench.shrink, 100)} requests={shrunk(bench, 4 * MILLION)}")
        found.record(f"hits/{skew}/{entries}/{scans}", figures)
        ours, lrus = 100 * figures["hit_ratio"], 100 * figures["lru_hit_ratio"]
        table.append([f"Zipf {skew / 100}{', with scans' if scans else ''}",
                      number(figures["entries"]), number(ours), number(lrus)])
        leads.append(ours - lrus)
    found.tables.append(table)
    found.target("Hit ratio less an exact LRU's, at worst", min(leads), "at least", -1, " points")


def drift(bench: Bench, found: Findings) -> None:
    mib = max(64 // bench.shrink, 8)
    heaps = {"A roomy heap": "16G", "A heap a quarter larger than the budget": f"{mib * 5 // 4}M"}
    for label in in_turn(bench, list(heaps)):
        found.record(label, on_a_heap(bench, f"drift mib={mib}", limit=heaps[label]))
    found.tables.append([["Values from 200 B to 50 KB, % of the budget", "Values, at least",
                          "Heap in use, at most"]] + [
        [label, found.cell(f"{label}/least_fill", 0.01), found.cell(f"{label}/most_heap", 0.01)]
        for label in heaps])
    found.target("Share of the budget that drifting values fill, least in any run",
                 100 * min(min(found.samples[f"{label}/least_fill"]) for label in heaps),
                 "at least", 60, "%")


def maps(bench: Bench, found: Findings) -> None:
    """Maps and caches"""
    for part in (mixes, sizes, full_cache, hit_ratios, drift):
        part(bench, found)

"""heap.dict."""

import ctypes
import os
import signal
import types
from collections.abc import MutableMapping

import numpy
import pytest

import libshm
from support import MIB, as_worker_gets, exit_code, fork, live, served, wait_until

KEYS = ["", "a", b"a", b"", 0, -1, 1 << 63, -(1 << 200), "caf\u00e9 \udcf8", "\0", "k" * 65535, (),
        ("a",), (("a",),), ("a", "b"), ("ab",), ("a", b"b", (1, 1 << 70), "x" * 300), "1", 1]
VALUES = [None, True, 0, -(1 << 63), 1 << 63, 2.5, "", b"8 bytes!", (1,), (1, 2), [None, None],
          {"nested": [1]}, range(3), *(b"x" * size for size in (1000, 1020, 5000, 70_000))]


def test_every_kind_of_key_and_value_comes_back_as_it_was(heap):
    table = heap.dict()
    assert isinstance(table, MutableMapping) and not table
    expected = {key: index for index, key in enumerate(KEYS)}
    table.update(expected)
    assert table == expected and len(table) == len(KEYS) and table[True] == expected[1]
    assert sorted(map(repr, table)) == sorted(map(repr, KEYS))
    for value in VALUES:
        table["value"] = value
        assert repr(table["value"]) == repr(table.pop("value")) == repr(value)
    del table["a"]
    assert "a" not in table and table.get("a") is None and table.get("a", default=5) == 5
    for use in (table.__getitem__, table.__delitem__, table.pop):
        with pytest.raises(KeyError) as failure:
            use((1, 2))
        assert failure.value.args == ((1, 2),)
    key, value = table.popitem()
    assert expected[key] == value
    table.clear()
    assert list(table.items()) == []


def test_bad_arguments_are_refused_and_change_nothing(heap):
    table = heap.dict()
    table.update(text="x", most=(1 << 63) - 1)
    for use, error in [(lambda: table.set(1.5, 1), TypeError), (lambda: table[[1],], TypeError),
                       (lambda: table.set("k" * 65536, 1), ValueError),
                       (lambda: table.set("text", (n for n in ())), TypeError),
                       (lambda: table.set("text", 1, ttl=0), ValueError),
                       (lambda: table.incr("text"), TypeError),
                       (lambda: table.incr("new", 0.5), TypeError),
                       (lambda: table.incr("most"), OverflowError),
                       (lambda: heap.dict(max_bytes=0), ValueError),
                       (lambda: heap.dict(max_bytes=MIB).set(1, bytes(2 * MIB)), ValueError)]:
        with pytest.raises(error):
            use()
    assert table == {"text": "x", "most": (1 << 63) - 1}


def test_only_the_arrays_in_a_value_are_shared_with_its_readers(heap):
    table = heap.dict("table")
    table["value"] = {"list": [], "array": numpy.zeros(2)}
    table["objects"] = heap.dict(), heap.channel(1)
    heap.collect()
    value = as_worker_gets(heap.roots.pop("table"))["value"]
    value["list"].append(1)
    value["array"][0] = 1
    assert (table["value"]["list"], table["value"]["array"][0]) == ([], 1)
    assert list(map(type, table["objects"])) == [libshm.Dict, libshm.Channel]
    del table, value
    wait_until(lambda: live(heap) == (0, 0))


def test_racers_lose_no_update(heap):
    def race(racer):
        table = heap.dict("raced")
        for number in range(300):
            table.incr("count")
            table.incr("added", table.add(number, racer))
            table.incr("popped", table.pop(("job", number), 0))
            while not table.compare_and_set("list", old := table.setdefault("list", []), [*old, 1]):
                pass

    heap.dict("raced").update({("job", number): 1 for number in range(300)})
    assert [exit_code(child) for child in [fork(lambda: race(n)) for n in range(3)]] == [0] * 3
    table = heap.dict("raced")
    assert [table[key] for key in ("count", "added", "popped")] == [900, 300, 300]
    assert table["list"] == [1] * 900


def test_compare_and_set_matches_what_was_read_whatever_its_equality(heap):
    table = heap.dict()
    assert not table.compare_and_set("key", None, 1) and "key" not in table
    for value in (float("nan"), types.SimpleNamespace(a=numpy.ones(3)), numpy.ones(3), {1, 2}):
        table["key"] = value
        assert not table.compare_and_set("key", 1, 2)
        assert table.compare_and_set("key", table["key"], 2) and table["key"] == 2


def test_entries_expire_and_a_counter_keeps_its_first_ttl(heap):
    table = heap.dict()
    table.set("brief", 1, ttl=0.001)
    table.set("lasting", 1, ttl=float("inf"))
    table.incr("window", ttl=0.05)
    wait_until(lambda: table.incr("window", ttl=1000) == 1)
    assert sorted(table) == ["lasting", "window"]
    assert table.incr("window", 5) == 6


def test_a_cache_counts_its_arrays_and_evicts():
    with served("small", "32M") as heap:
        cache = heap.dict(max_bytes=4 * MIB)
        for number in range(80):
            cache[number] = [numpy.zeros(MIB // 2, "u1")]
        assert cache.get(-1) is None and len(cache[79]) == 1
        stats = cache.stats()
        assert stats.entries <= 8 and stats.evictions == 80 - stats.entries
        assert stats.bytes <= stats.max_bytes == 4 * MIB and (stats.hits, stats.misses) == (1, 1)


def test_a_full_heap_refuses_a_write_and_allows_a_removal():
    with served("small", "4M") as heap:
        table = heap.dict()
        with pytest.raises(MemoryError):
            for number in range(10_000):
                table[number] = bytes(3000)
        assert len(table) == number and table.pop(0) == bytes(3000)


def test_killed_writers_leave_whole_values(heap):
    table = heap.dict()

    def write():
        while True:
            number = table.incr("count")
            table["value"] = number, bytes([number % 256]) * (number % 2000)

    for _ in range(10):
        before, child = table.get("count", 0), fork(write)
        wait_until(lambda: table.get("count", 0) > before + 1)
        os.kill(child, signal.SIGKILL)
        exit_code(child)
        number, data = table["value"]
        assert table["count"] - number in (0, 1) and data == bytes([number % 256]) * (number % 2000)


def test_c_shares_text_keys_and_counters(heap, c_call):
    map_ref = c_call("shm_map_open", b"mixed", 0)
    c_call("shm_map_set", map_ref, b"name", 4, b"raw", 3, 0)
    table = heap.dict("mixed")
    table["hits"] = 41
    c_call("shm_map_incr", map_ref, b"hits", 4, 1, ctypes.c_void_p())
    assert table == {"name": b"raw", "hits": 42}

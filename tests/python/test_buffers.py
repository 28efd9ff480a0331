"""Heaps and buffers within one process."""

import copy
import gc
import os
import struct

import pytest

import libshm
from support import MIB, live, run_python, served


def test_a_buffer_keeps_its_exact_size_through_a_root(heap):
    for size in [*range(70), 4095, 4096, 4097, 4112, 32767, 32768, 32769, MIB - 8, MIB]:
        buffer = heap.new(size)
        assert bytes(buffer) == bytes(size)
        buffer[:] = b"\xff" * size
        heap.roots["buffer"] = buffer
        found = heap.roots["buffer"]
        assert (found.ref, found.nbytes, bytes(found)) == (buffer.ref, size, b"\xff" * size)


def test_a_power_of_two_takes_no_extra_space(heap):
    buffers = [heap.new(4096), heap.new(MIB)]
    assert live(heap) == (len(buffers), 4096 + MIB)


def test_a_buffer_is_indexed_like_a_memoryview(heap):
    buffer = heap.new(8)
    buffer[:5] = b"hello"
    buffer[-1] = 33
    struct.pack_into("2s", buffer, 5, b", ")
    assert (buffer[1], buffer[:5], list(buffer)) == (ord("e"), b"hello", list(b"hello, !"))
    assert buffer == b"hello, !" and buffer != heap.new(8) and buffer != 5
    with pytest.raises(IndexError):
        buffer[8]
    with pytest.raises(ValueError):
        buffer[:2] = b"too long"
    with pytest.raises(TypeError):
        del buffer[0]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_has_bytes_of_its_own(heap, duplicate):
    buffer = heap.new(3)
    buffer[:] = b"abc"
    other = duplicate(buffer)
    other[0] = ord("x")
    assert (bytes(buffer), bytes(other)) == (b"abc", b"xbc")


def test_bad_sizes_raise_the_usual_exceptions(heap):
    for size, error in [(-1, ValueError), (1.5, TypeError), ("1", TypeError),
                        (1 << 40, MemoryError), (1 << 63, MemoryError), (1 << 99, MemoryError)]:
        with pytest.raises(error):
            heap.new(size)
    assert live(heap) == (0, 0)


def test_a_full_heap_raises_and_recovers():
    with served("small", "16M") as heap:
        kept = []
        with pytest.raises(MemoryError, match="limit") as failure:
            while True:
                kept.append(heap.new(4 * MIB))
        assert failure.value.held_up is False
        heap.collect()
        assert heap.reachable_bytes == len(kept) * 4 * MIB
        heap.set_limit(32 * MIB)
        kept.append(heap.new(4 * MIB))
        assert heap.stats().limit_bytes == 32 * MIB


def test_a_locked_heap_stays_resident_through_a_trim():
    with served("locked", "1M") as heap:
        try:
            heap.lock_memory()
        except (MemoryError, PermissionError) as refusal:
            assert "ulimit -l" in str(refusal)
            pytest.skip("this user may not lock that much memory")
        heap.trim()
        assert heap.stats().resident_bytes >= MIB


def test_buffers_in_python_cycles_do_not_fill_the_heap():
    with served("small", "16M") as heap:
        for _ in range(6):
            cycle = [heap.new(4 * MIB)]
            cycle.append(cycle)
            del cycle
        assert live(heap) == (0, 0)


def test_views_and_iterators_outlive_the_buffer_and_the_handle(heap):
    assert run_python("""
        with libshm.attach() as heap:
            buffer = heap.new(1 << 20)
            buffer[:3] = b"abc"
            view, iterator = buffer[1:3], iter(buffer)
            del buffer
            heap.collect()
            heap.trim()
        del heap
        print(bytes(view), next(iterator))
    """) == b"b'bc' 97\n"


def test_a_closed_handle_refuses_and_leaves_others_open(heap):
    with libshm.attach(heap.path) as second:
        roots = second.roots
    second.close()
    assert second.closed and not heap.closed
    for use in (lambda: second.new(1), second.stats, lambda: roots["x"], lambda: len(roots)):
        with pytest.raises(ValueError, match="closed"):
            use()
    assert len(heap.new(1)) == 1


def test_handles_share_one_mapping_which_ends_with_its_last_user(heap):
    assert run_python("""
        def mappings():
            return sum("memfd:" in line for line in open("/proc/self/maps"))
        handles = [libshm.attach()]
        for_one = mappings()
        handles += [libshm.attach() for _ in range(20)]
        buffer = handles[-1].new(1)
        print(mappings() == for_one > 0)
        del handles, buffer
        print(mappings())
    """) == b"True\n0\n"


def test_a_missing_heap_is_file_not_found():
    with pytest.raises(FileNotFoundError, match="absent"):
        libshm.attach("absent")
    with pytest.raises(ValueError):
        libshm.attach("a\0b")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_gets_permission_error(heap):
    assert run_python(f"""
        import os
        os.setuid(65534)
        try:
            libshm.attach({heap.path!r})
        except PermissionError:
            print("refused")
    """) == b"refused\n"


def test_objects_cannot_be_made_without_a_heap(heap):
    for kind in (libshm.Buffer, libshm.Buffer.__base__, type(heap._attachment)):
        with pytest.raises(TypeError):
            kind()


def test_nothing_waits_for_the_cycle_collector(heap):
    gc.disable()
    try:
        with heap.channel(1) as channel:
            channel.send({"buffer": heap.new(10)})
        assert len(list(channel)) == 1
        del channel
        heap.collect()
        assert heap.stats().live_objects == 0
    finally:
        gc.enable()


def test_all_but_arrays_works_without_numpy(heap):
    assert run_python("""
        import sys
        sys.modules["numpy"] = None
        from libshm import *
        heap = attach()
        heap.roots["x"] = [heap.new(2), range(3)]
        print(is_shared(heap.roots["x"][0]))
        try:
            heap.array(1)
        except ImportError as error:
            print(error)
    """) == b"True\nlibshm's arrays need NumPy: pip install numpy\n"

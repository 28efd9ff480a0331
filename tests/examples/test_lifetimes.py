"""The examples of collected objects: the pipeline of frames, and the table read without locks."""

import re

import pytest

from programs import finish, run, statistics


def frame_numbers(output):
    return [int(number) for number in re.findall(r"^frame (\d+) is intact$", output, re.MULTILINE)]


def test_more_frames_than_the_heap_holds_arrive_intact_and_in_order(broker, start):
    consumer = start("pipeline", "consume")
    run("pipeline", "produce", "80")
    assert frame_numbers(finish(consumer)) == list(range(1, 81))


def test_kills_on_both_sides_lose_at_most_one_frame_and_leak_nothing(broker, start):
    producer = start("pipeline", "produce", "1000000000")
    victim = start("pipeline", "consume")
    output = victim.stdout.readline()
    victim.kill()
    output += victim.stdout.read()
    successor = start("pipeline", "consume")
    output += successor.stdout.readline()
    producer.kill()
    producer.wait()
    run("pipeline", "produce", "1")
    output += successor.stdout.read()
    assert successor.wait() == 0

    *seen, from_second_producer = frame_numbers(output)
    assert seen == sorted(set(seen)) and len(seen) >= seen[-1] - 1
    assert from_second_producer == 1
    run("shmctl", "gc")
    assert statistics()["live_bytes"] == 0


def test_readers_see_only_whole_tables_and_old_ones_are_collected(broker, start):
    readers = [start("table", "read", "20000") for _ in range(2)]
    assert run("table", "write", "20000").stdout == "published version 20000\n"
    for reader in readers:
        assert re.fullmatch(r"saw [1-9]\d* versions, and each added up\n", finish(reader))
    run("shmctl", "gc")
    assert statistics()["live_objects"] == 1 + 1 + 100  # The anchor, one table and its rows.


def test_a_new_writer_goes_on_from_a_killed_one(broker, start):
    victim = start("table", "write", "1000000000")
    run("table", "read", "100")
    victim.kill()
    victim.wait()
    reached = int(run("table", "write", "1").stdout.split()[-1])
    assert reached >= 100
    run("table", "write", str(reached + 10))
    assert run("table", "read", str(reached + 10)).stdout == "saw 1 versions, and each added up\n"


@pytest.mark.parametrize("command", [
    "pipeline", "pipeline produce", "pipeline produce 0", "pipeline produce 3x",
    "pipeline consume 3", "table", "table read", "table write -1", "table erase 3"])
def test_wrong_usage_is_refused(command):
    assert "usage:" in run(*command.split(), status=2).stderr

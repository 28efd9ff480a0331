"""Channels under asyncio."""

import asyncio
import random
import threading

import pytest

from support import PATIENCE, exit_code, fork, live, wait_until


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, PATIENCE))


def test_two_event_loops_stream_through_a_narrow_channel(heap):
    channel = heap.channel(2)

    async def produce():
        with channel:
            for number in range(200):
                await channel.asend(number)

    async def consume():
        with pytest.raises(TimeoutError):
            await channel.arecv(0.001)  # so that the child inherits the record of a thread
        child = fork(lambda: run(produce()))
        assert [number async for number in channel] == list(range(200)) and exit_code(child) == 0
        with pytest.raises(EOFError):
            await channel.arecv()
        with pytest.raises(BrokenPipeError):
            await channel.asend(1)

    run(consume())


def test_cancelling_at_any_moment_loses_and_repeats_nothing(heap):
    channel, choices = heap.channel(1), random.Random(1)

    async def done_in_spite_of_cancelling(coroutine):
        task = asyncio.ensure_future(coroutine)
        for _ in range(choices.randrange(4)):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        return [] if task.cancelled() else [task.result()]

    async def produce():
        for number in range(200):
            while not await done_in_spite_of_cancelling(channel.asend(number)):
                pass

    async def consume():
        producer, received = asyncio.ensure_future(produce()), []
        while not (producer.done() and channel.empty()):
            received += await done_in_spite_of_cancelling(channel.arecv())
        return received

    assert run(consume()) == list(range(200))


def test_many_tasks_share_a_thread_which_does_not_keep_the_channel(heap):
    async def serve(channel):
        threads = threading.active_count()
        tasks = [asyncio.ensure_future(channel.arecv()) for _ in range(100)]
        await asyncio.sleep(0)
        assert threading.active_count() <= threads + 1
        for number in range(100):
            channel.send(number)
        return sorted(await asyncio.gather(*tasks))

    assert run(serve(heap.channel(100))) == list(range(100))
    wait_until(lambda: live(heap) == (0, 0))


def test_a_channel_that_is_always_ready_lets_other_tasks_run(heap):
    async def spin(channel):
        other = asyncio.ensure_future(asyncio.sleep(0))
        for _ in range(1000):
            await channel.asend(1)
            await channel.arecv()
        return other.done()

    assert run(spin(heap.channel(1)))

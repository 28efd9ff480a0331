"""Channels, and blocking calls under threads, signals and shutdown."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import libshm
from support import (PATIENCE, as_worker_gets, exit_code, fork, live, python_command, run_python,
                     served)


def test_values_arrive_in_order_until_the_channel_closes(heap):
    values = [None, 0, "", *range(200)]
    channel = heap.channel(4)

    def produce():
        with channel:
            for value in values:
                channel.send(value)

    child = fork(produce)
    assert list(channel) == values and exit_code(child) == 0
    with pytest.raises(EOFError):
        channel.recv()
    with pytest.raises(BrokenPipeError):
        channel.send(1)


def test_waits_time_out(heap):
    channel = heap.channel(1)
    for timeout in (0, -1, 0.01):
        with pytest.raises(TimeoutError):
            channel.recv(timeout)
        channel.send("fills it", timeout)
        with pytest.raises(TimeoutError):
            channel.send("no room", timeout)
        assert channel.recv(float("inf")) == "fills it"
    with pytest.raises(ValueError):
        channel.recv(float("nan"))


def test_bad_capacities_are_refused(heap):
    for capacity in (0, -1, 1 << 70):
        with pytest.raises(ValueError, match="capacity"):
            heap.channel(capacity)


def test_unreceived_values_go_with_their_channel(heap):
    channel = heap.channel(2)
    channel.send([heap.array(1000)])
    assert live(heap)[0] == 3
    del channel
    assert live(heap) == (0, 0)


def test_closing_a_handle_ends_its_waits_and_spares_its_channels(heap):
    handle = libshm.attach()
    channel = handle.channel(1)
    with ThreadPoolExecutor(2) as threads:
        waiting = threads.submit(handle.roots.wait, "never", PATIENCE)
        receiving = threads.submit(channel.recv, PATIENCE)
        handle.close()
        assert isinstance(waiting.exception(), ValueError)
        channel.send("still open")
        assert receiving.result() == "still open"


def test_threads_share_a_channel(heap):
    channel = heap.channel(2)
    with ThreadPoolExecutor(6) as threads:
        totals = [threads.submit(sum, channel) for _ in range(2)]
        with channel:
            list(threads.map(channel.send, range(500)))
    assert sum(total.result() for total in totals) == sum(range(500))


def require_interruptible(call):
    # The line comes from another thread, which runs only once the call has released the GIL.
    command = python_command(f"""
        import signal, sys, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.setswitchinterval(1000)
        heap = libshm.attach()
        full = heap.channel(1)
        full.send(1)
        try:
            threading.Timer(0.02, print, ["waiting"], dict(flush=True)).start()
            {call}
        except KeyboardInterrupt as interrupt:
            sys.exit(interrupt.__context__ or 42)
    """)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline() == b"waiting\n"
        child.send_signal(signal.SIGINT)
        assert child.wait(PATIENCE) == 42


@pytest.mark.parametrize("call", ["heap.channel(1).recv()", "full.send(2)",
                                  "heap.roots.wait('never')"])
def test_ctrl_c_ends_a_wait(heap, call):
    require_interruptible(call)


def test_ctrl_c_ends_a_collection_that_is_held_up(heap, c_call):
    c_call("shm_enter")
    require_interruptible("heap.collect()")
    c_call("shm_leave")


def test_collect_without_a_broker_raises():
    with served("default"):
        handle = libshm.attach()
    with pytest.raises(OSError, match="shmd"):
        handle.collect()


def test_the_interpreter_exits_under_busy_and_blocked_threads(heap):
    run_python("""
        import threading, time
        heap = libshm.attach()
        cycle = [heap.new(10), heap.channel(1)]
        cycle.append(cycle)

        def churn():
            while True:
                heap.roots["busy"] = [heap.new(100_000)]

        for work in (cycle[1].recv, lambda: heap.roots.wait("never"), churn):
            threading.Thread(target=work, daemon=True).start()
        heap.roots.wait("busy")
    """)
    del heap.roots["busy"]
    assert live(heap) == (0, 0)


def test_no_call_hangs_while_the_interpreter_exits(heap):
    assert run_python("""
        import asyncio, os

        class Late:
            def __init__(self):
                self.heap, self.loop = libshm.attach(), asyncio.new_event_loop()
                self.wait()

            def wait(self):
                try:
                    self.loop.run_until_complete(self.heap.channel(1).arecv(0.001))
                except TimeoutError:
                    return b"done"

            def __del__(self, write=os.write):
                self.heap.collect()
                self.heap.trim()
                write(1, self.wait())
                self.loop.close()

        late = Late()
    """) == b"done"


def test_the_length_follows_sends_and_receives(heap):
    channel = heap.channel(2)
    for _ in range(3):
        states = []
        for step in (int, lambda: channel.send(1), lambda: channel.send(2), channel.recv):
            step()
            states.append((channel.qsize(), channel.empty(), channel.full()))
        assert states == [(0, True, False), (1, False, False), (2, False, True), (1, False, False)]
        assert channel and channel.recv() == 2


class Alarm(Exception):
    pass


@pytest.mark.parametrize("wrap", [int, lambda number: Fragile(number)], ids=["int", "object"])
def test_a_storm_of_signals_loses_no_message_and_keeps_the_order(heap, wrap):
    count, received, armed, alarms = 5000, [], False, 0
    with heap.channel(count) as channel:
        for number in range(count):
            channel.send(wrap(number))

    def interrupt(*_):
        nonlocal armed
        if armed:
            armed = False
            raise Alarm

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 1e-4, 1e-4)
    try:
        while len(received) < count:
            try:
                armed = alarms < 300  # so that a slow machine gets to the end
                if alarms % 2:
                    for value in channel:
                        received.append(value)
                    assert len(received) == count
                else:
                    received.append(channel.recv())
                armed = False
            except Alarm:
                alarms += 1
    finally:
        armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert received == list(range(count)) and alarms > 0


class Fragile:
    """It unpickles as its value, after raising each of the failures."""

    failures = []

    def __init__(self, value):
        self.value = value

    def __reduce__(self):
        return Fragile.load, (self.value,)

    @staticmethod
    def load(value):
        if Fragile.failures:
            raise Fragile.failures.pop()
        return value


def test_a_message_whose_receiver_was_interrupted_goes_to_another(heap):
    with heap.channel(2) as channel:
        channel.send(Fragile("first"))
        channel.send("second")

    def be_interrupted():
        Fragile.failures += [KeyboardInterrupt, SystemExit, MemoryError, MemoryError]
        while Fragile.failures:
            with pytest.raises(Fragile.failures[-1]):
                channel.recv()

    assert exit_code(fork(be_interrupted)) == 0
    assert channel.qsize() == 2 and list(channel) == ["first", "second"]


def test_a_message_that_will_not_unpickle_gets_a_second_try_and_then_stays_with_the_error(heap):
    with heap.channel(3) as channel:
        for value in (Fragile("once"), Fragile("twice"), "last"):
            channel.send(value)
    Fragile.failures.append(ImportError())
    with pytest.raises(ImportError):
        channel.recv()
    assert channel.recv() == "once"
    Fragile.failures += [ImportError(), ImportError()]
    for _ in range(2):
        with pytest.raises(ImportError) as failure:
            channel.recv()
    assert channel.recv() == "last" and failure.value.load_message() == "twice"
    assert as_worker_gets(failure.value).load_message() == "twice"


def test_a_fork_child_does_not_repeat_the_messages_that_its_parent_could_not_put_back(heap):
    with heap.channel(20) as channel:
        for number in range(20):
            channel.send(number)
    deliveries = [channel._queue.recv(0) for _ in range(20)]
    del deliveries
    assert exit_code(fork(lambda: heap.roots.update(child=list(channel)))) == 0
    assert sorted(heap.roots["child"] + list(channel)) == list(range(20))


def test_more_messages_can_be_put_back_than_the_channel_has_cells_for(heap):
    with heap.channel(20) as channel:
        for number in range(20):
            channel.send(number)
    deliveries = [channel._queue.recv(0) for _ in range(20)]
    del deliveries
    assert channel.qsize() == 20 and sorted(channel) == list(range(20))

"""fork, and workers that are killed."""

import os
import pickle
import random
import signal
import threading
import time

import numpy

import libshm
from support import exit_code, fork, live, wait_until


def test_parent_and_child_hold_inherited_objects_apart(heap):
    arrays = {"child drops": heap.share([1] * 9999), "parent drops": heap.share([2] * 9999)}

    def child_work():
        del arrays["child drops"]
        heap.roots["dropped"] = True
        heap.roots.wait("collected")
        assert (arrays["parent drops"] == 2).all()

    child = fork(child_work)
    del arrays["parent drops"]
    heap.roots.wait("dropped")
    assert live(heap)[0] == 3
    heap.roots["collected"] = True
    assert exit_code(child) == 0 and (arrays["child drops"] == 1).all()
    heap.roots.clear()
    assert live(heap)[0] == 1


def test_fork_is_safe_while_another_thread_uses_the_heap(heap):
    done = threading.Event()

    def use():
        heap.roots["x"] = pickle.loads(pickle.dumps([heap.new(100)]))

    def keep_using():
        while not done.is_set():
            use()

    thread = threading.Thread(target=keep_using)
    thread.start()
    try:
        assert [exit_code(fork(use)) for _ in range(10)] == [0] * 10
    finally:
        done.set()
        thread.join()


def work_until_killed(heap, channel, seed):
    choices = random.Random(seed)
    while True:
        mark = choices.randrange(256)
        array = heap.share(numpy.full(choices.choice([10, 5000, 100_000]), mark, "u1"))
        heap.roots[f"slot {mark % 4}"] = array
        try:
            channel.send((mark, array), 0)
            mark, array = channel.recv(0)
            array = pickle.loads(pickle.dumps(array))
        except TimeoutError:
            mark, array = next(iter(channel))
        except libshm.LapsedError:
            pass
        assert (array == mark).all()


def test_the_heap_returns_to_its_baseline_after_random_kills(heap):
    seed = int(os.environ.get("SHM_TEST_SEED", random.randrange(1 << 32)))
    print("SHM_TEST_SEED", seed)
    choices = random.Random(seed)
    libshm.set_transit_timeout(0.05)
    kept, channel = heap.share([1, 2, 3]), heap.channel(8)
    baseline = live(heap)

    def start():
        worker_seed = choices.random()
        return fork(lambda: work_until_killed(heap, channel, worker_seed))

    def kill(worker):
        os.kill(worker, signal.SIGKILL)
        return exit_code(worker)

    workers, endings = [start() for _ in range(3)], []
    try:
        heap.roots.wait("slot 0", 60)
        for _ in range(1000 if os.environ.get("SHM_SOAK") == "1" else 60):
            time.sleep(choices.uniform(0, 0.01))
            endings.append(kill(workers.pop(choices.randrange(len(workers)))))
            workers.append(start())
    finally:
        endings += map(kill, workers)
    assert set(endings) == {-signal.SIGKILL}
    channel.close()
    assert all((array == mark).all() for mark, array in channel)
    heap.roots.clear()
    wait_until(lambda: live(heap) == baseline)
    assert kept.tolist() == [1, 2, 3]

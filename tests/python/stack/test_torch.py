"""Tensors and the DataLoader, with the real PyTorch."""

import io
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import joblib
import numpy
import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import libshm
from support import TREE, as_worker_gets, for_worker, live, wait_until

EXAMPLE = TREE / "tools/examples/python/loader.py"

torch.set_num_threads(1)  # OpenMP's threads do not survive fork


def test_share_keeps_values_dtype_layout_and_role(heap):
    image = torch.rand(2, 3, 4, 5)
    parameter = torch.nn.Parameter(torch.ones(3))
    parameter.grad, parameter.note = torch.full((3,), 2.0), "kept"
    for source in [image, image.to(memory_format=torch.channels_last), image[0, 0].T, image > 0.5,
                   image.bfloat16(), torch.tensor(3), torch.ones(2, requires_grad=True), parameter,
                   torch.tensor([1j]).conj()]:
        shared = heap.share(source)
        assert heap.share(shared) is shared
        for each in (shared, as_worker_gets(shared), pickle.loads(pickle.dumps(shared))):
            assert libshm.is_shared(each) and torch.equal(each, source)
            assert [(type(t), t.dtype, t.stride(), t.requires_grad, vars(t)) for t in (each,)] == [
                (type(source), source.dtype, source.stride(), source.requires_grad, vars(source))]
    assert heap.share(parameter).grad.tolist() == [2, 2, 2]
    assert as_worker_gets(heap.share(torch.ones(0, 3))).shape == (0, 3)


@pytest.mark.filterwarnings("ignore:Named tensors")
def test_a_tensor_that_would_lose_something_is_refused(heap):
    class Tagged(torch.Tensor):
        pass

    ones = torch.ones(2)
    for tensor in [ones.to_sparse(), ones.to("meta"), ones.as_subclass(Tagged), ones.rename("x"),
                   torch.quantize_per_tensor(ones, 1, 0, torch.qint8),
                   torch.ones(2, requires_grad=True) * 2]:
        with pytest.raises(TypeError, match="cannot be shared whole"):
            heap.share({"tensor": tensor})


def test_tied_weights_stay_tied(heap):
    weights = torch.ones(4)
    shared = heap.share({"in": weights.detach(), "out": weights.detach()})
    assert shared["in"].data_ptr() == shared["out"].data_ptr()


def add_one(tensor):
    tensor += 1
    return tensor


def test_tensors_and_their_views_stay_shared_on_every_route(heap):
    tensor = heap.share(torch.zeros(4, 100_000))
    address = tensor.data_ptr()
    with torch.multiprocessing.get_context("fork").Pool(1) as pool:
        returned = pool.map(add_one, tensor)
    with ProcessPoolExecutor(1) as executor:
        executor.submit(add_one, tensor[:, :]).result()
    joblib.Parallel(2, "multiprocessing")(joblib.delayed(add_one)(row) for row in tensor)
    channel = heap.channel(1)
    channel.send({"batch": tensor.T})
    add_one(channel.recv()["batch"])
    heap.roots["tensor"] = tensor
    add_one(heap.roots.pop("tensor"))
    add_one(as_worker_gets(heap.share(tensor.numpy())))
    assert (tensor == 6).all() and (returned[3] == 6).all() and tensor.data_ptr() == address


def test_pytorch_does_not_move_a_tensor_out_of_the_heap(heap):
    array = heap.array(100_000, "float32")
    tensor = torch.from_numpy(array[10:])
    add_one(as_worker_gets(tensor))
    pickle.loads(for_worker(tensor.storage()))
    add_one(tensor)
    assert array[9:11].tolist() == [0, 2]


def test_private_tensors_behave_as_before(heap):
    tensor = heap.roots["tensor"] = torch.ones(3)
    add_one(heap.roots["tensor"])
    assert heap.roots["tensor"].tolist() == [1, 1, 1]
    add_one(pickle.loads(for_worker(tensor)))
    assert tensor.is_shared() and not libshm.is_shared(tensor) and tensor.tolist() == [2, 2, 2]


def test_saving_writes_the_data(heap):
    state = {"tensor": heap.share(torch.ones(1000)), "array": heap.share(numpy.ones(1000))}
    file = io.BytesIO()
    torch.save(state, file)
    assert b"libshm" not in file.getvalue() and heap.stats().roots == 0
    both = pickle.dumps(state)
    pickle.loads(both)
    for each in state.values():
        each[:] = 0
    for loaded in (torch.load(io.BytesIO(file.getvalue())), pickle.loads(both)):
        assert loaded["tensor"].sum() == loaded["array"].sum() == 1000


def test_collate_gives_the_default_batch_in_the_heap(heap):
    samples = [{"image": torch.rand(2, 3), "points": numpy.ones(4) * n, "label": n, "name": f"{n}",
                "pair": (0.5, numpy.float32(n))} for n in range(4)]
    expected = default_collate(samples)
    batch, = DataLoader(samples, 4, num_workers=1, collate_fn=heap.collate)
    assert batch.pop("name") == expected.pop("name")
    torch.testing.assert_close(batch, expected)
    assert all(map(libshm.is_shared, [*batch.pop("pair"), *batch.values()]))


def test_breaking_out_of_a_loader_in_a_scope_leaks_nothing(heap):
    dataset = heap.share(torch.ones(64, 1000))
    baseline = live(heap)
    for _ in range(3):
        with heap.transit_scope():
            for batch in DataLoader(dataset, 4, num_workers=2, collate_fn=heap.collate):
                wait_until(lambda: heap.stats().transit_references > 0)
                break
    del batch
    assert live(heap) == baseline


def test_the_example_learns_and_leaks_nothing_when_it_is_killed(heap):
    command = [sys.executable, "-u", EXAMPLE, "--samples", "512", "--epochs", "1000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True,
                          start_new_session=True) as trainer:
        try:
            losses = [float(trainer.stdout.readline().split()[-1]) for _ in range(3)]
            wait_until(lambda: heap.stats().transit_references > 0)
        finally:
            os.killpg(trainer.pid, signal.SIGKILL)
    assert losses[-1] < losses[0]
    wait_until(lambda: live(heap) == (0, 0))


def test_compare_and_set_matches_a_private_tensor_that_was_read(heap):
    table = heap.dict()
    table["sum"] = torch.ones(3)
    assert not table.compare_and_set("sum", torch.zeros(3), 0)
    assert table.compare_and_set("sum", table["sum"], 1)

"""Frames and saving, with the real pandas and joblib."""

import multiprocessing
import pickle

import joblib
import numpy
import pandas
import pytest
from joblib.externals.loky import get_reusable_executor
from pandas.testing import assert_frame_equal, assert_series_equal

import libshm
from support import for_worker

ROWS = 20_000


def numeric_frame():
    numbers = numpy.arange(ROWS)
    frame = pandas.DataFrame({"x": numbers * 1.0, "count": pandas.array(numbers, "Int64"),
                              "kind": pandas.Categorical.from_codes(numbers % 2, ["a", "b"]),
                              "when": pandas.date_range("2020", periods=ROWS, freq="s", tz="UTC")})
    frame["y"] = 0.0  # a second block of floats
    frame.attrs["unit"] = "m"
    return frame


def test_a_frame_is_kept_whole_and_works_as_before(heap):
    source = numeric_frame().assign(text="words").set_index(["kind", "count"], drop=False)
    shared = heap.share(source)
    heap.roots["frame"] = shared
    saved = pickle.dumps(shared)
    arrived = [pickle.loads(data) for data in (for_worker(shared), saved, saved)]
    for each in (shared, heap.roots["frame"], *arrived):
        assert_frame_equal(each, source, check_exact=True)
    assert list(map(libshm.is_shared, arrived)) == [True, True, False]
    assert_series_equal(heap.share(source["text"]), source["text"])
    assert_frame_equal(shared.groupby(level=0)[["x", "y"]].sum(),
                       source.groupby(level=0)[["x", "y"]].sum())
    assert_frame_equal(shared[shared.x > 5].describe(), source[source.x > 5].describe())
    assert shared.attrs == {"unit": "m"} and shared.values.shape == source.shape
    assert libshm.is_shared(shared) and not libshm.is_shared(source)


@pytest.mark.parametrize("index", [None, numpy.arange(ROWS) * 2.5,
                                   pandas.date_range("2020", periods=ROWS, freq="s")],
                         ids=["range", "floats", "times"])
def test_a_frame_goes_to_a_worker_without_a_copy(heap, index):
    source = numeric_frame() if index is None else numeric_frame().set_index(index)
    shared = heap.share(source)
    for part in (shared, shared.iloc[100:], shared["x"], heap.share(source["count"])):
        data = for_worker(part)
        assert len(data) < 5000 and libshm.is_shared(arrived := pickle.loads(data))
        assert arrived.equals(part)


def mark(frame, row):
    frame.iat[row, 0] = -1


def test_a_frame_stays_shared_on_every_route(heap):
    frame = heap.share(numeric_frame())
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(mark, (frame, 0))
    channel = heap.channel(1)
    channel.send(frame)
    mark(channel.recv(), 1)
    heap.roots["frame"] = frame
    mark(heap.roots["frame"], 2)
    assert frame["x"][:4].tolist() == [-1, -1, -1, 3]


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_joblibs_workers_get_the_same_memory_and_no_copy(heap, backend, monkeypatch):
    table = heap.array((4, 500_000))
    monkeypatch.setattr(libshm._pickling, "_with_copy", None)  # so that using it fails
    try:
        joblib.Parallel(2, backend)(joblib.delayed(numpy.copyto)(row, 7) for row in table)
    finally:
        get_reusable_executor().shutdown()
    assert (table == 7).all()


def test_joblib_and_pandas_save_the_data_alone(heap, tmp_path):
    heap.roots["model"] = {"weights": numpy.arange(100_000.0)}
    model, frame = heap.roots["model"], heap.share(numeric_frame())
    joblib.dump(model, tmp_path / "model")
    frame.to_pickle(tmp_path / "frame")
    assert joblib.hash(model) == joblib.hash(heap.roots["model"]) and heap.stats().roots == 1
    model["weights"][:] = frame.iat[0, 0] = -1
    assert not any(b"libshm" in file.read_bytes() for file in tmp_path.iterdir())
    for mode in (None, "r"):
        assert joblib.load(tmp_path / "model", mode)["weights"][-1] == 99_999
        assert_frame_equal(pandas.read_pickle(tmp_path / "frame"), numeric_frame())


def test_an_array_in_joblibs_wrapper_is_saved_with_its_data_and_sent_without(heap, tmp_path):
    wrapped = joblib.wrap_non_picklable_objects(heap.share(numpy.arange(ROWS)), keep_wrapper=False)
    joblib.dump(wrapped, tmp_path / "saved")
    for _ in range(2):
        loaded = joblib.load(tmp_path / "saved")
        assert loaded[-1] == ROWS - 1 and not libshm.is_shared(loaded)
    assert len(for_worker(wrapped)) < 4000

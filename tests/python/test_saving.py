"""What an ordinary pickle holds: a reference, a copy, or both."""

import copy
import io
import pickle
import shelve
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

import libshm
from support import MIB, for_worker, live, served


def everything(heap):
    heap.roots["plain"] = numpy.arange(6.0).reshape(2, 3)
    buffer = heap.new(2)
    buffer[:] = b"hi"
    table = heap.dict()
    table["key", 1] = "value"
    return {"dict": table, "array": heap.roots.pop("plain").T, "buffer": buffer,
            "masked": heap.share(numpy.ma.array([1, 2], mask=[0, 1])),
            "records": heap.share(numpy.rec.array([(1, 2.5)], names="a,b")),
            "list": heap.list(["x", numpy.ones(1)])}


DESCRIBE = """(v["array"].tolist(), bytes(v["buffer"]), v["masked"].tolist(),
              v["records"].b.tolist(), v["list"][0], v["list"][1].tolist(), dict(v["dict"]))"""
DESCRIPTION = ([[0.0, 3.0], [1.0, 4.0], [2.0, 5.0]], b"hi", [1, None], [2.5], "x", [1.0],
               {("key", 1): "value"})


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_saved_file_loads_any_number_of_times_and_after_its_heap_has_gone(protocol):
    file = io.BytesIO()
    with served("default") as heap:
        pickle.dump(everything(heap), file, protocol)
        loads = [pickle.loads(file.getvalue()) for _ in range(2)]
        assert all(map(libshm.is_shared, loads[0].values()))
        assert not any(map(libshm.is_shared, loads[1].values()))
    loads.append(pickle.loads(file.getvalue()))
    assert [eval(DESCRIBE, {"v": each}) for each in loads] == [DESCRIPTION] * 3


def test_a_saved_file_loads_where_libshm_is_not_installed(heap, monkeypatch, tmp_path):
    saved = [pickle.dumps(everything(heap))]
    with libshm.pickling("copy"):
        saved.append(pickle.dumps(everything(heap)))
    assert b"libshm" not in saved[1]
    monkeypatch.delenv("PYTHONPATH")
    program = f"""import pickle, sys
for v in map(pickle.loads, {saved!r}):
    assert {DESCRIBE} == {DESCRIPTION!r} and "libshm" not in sys.modules"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)


def test_a_view_saves_only_its_own_data(heap):
    assert 8000 < len(pickle.dumps(heap.array((1000, 1000))[3])) < 9000


def test_a_known_saver_gets_a_snapshot_and_pins_nothing(heap, tmp_path):
    array = heap.share([1, 2])
    with shelve.open(str(tmp_path / "shelf")) as shelf:
        shelf["array"] = array
        array[0] = 9
        assert shelf["array"].tolist() == [1, 2] and heap.stats().roots == 0
    assert copy.deepcopy(heap.list([1])) == [1]


def test_a_program_chooses_outright_for_a_block_or_for_unknown_picklers(heap):
    array = heap.array(MIB, "u1")
    with libshm.pickling("reference"):
        assert len(data := pickle.dumps(array)) < 1000 and libshm.is_shared(pickle.loads(data))
    with libshm.pickling("copy"), ThreadPoolExecutor(1) as other_thread:
        assert not libshm.is_shared(pickle.loads(for_worker(array)))
        assert libshm.is_shared(pickle.loads(other_thread.submit(for_worker, array).result()))
    libshm.set_pickling("copy")
    assert not libshm.is_shared(pickle.loads(pickle.dumps(array)))
    assert libshm.is_shared(pickle.loads(for_worker(array)))
    with pytest.raises(ValueError, match="'reference', 'copy' or 'both'"):
        libshm.set_pickling("data")
    del array
    assert live(heap) == (0, 0)

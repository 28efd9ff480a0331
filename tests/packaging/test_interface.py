"""The comparison with the record of the interface notices additions and removals."""

import shutil
import subprocess
import sys
from pathlib import Path


def test_an_addition_passes_once_recorded_and_a_removal_never(build, tmp_path):
    record = tmp_path / "record.txt"

    def compare(action):
        result = subprocess.run([sys.executable, "-B", "tools/interface/interface.py", action,
                                 build, record], stdout=subprocess.PIPE, text=True)
        return result.returncode, result.stdout

    record.touch()
    status, output = compare("check")
    assert status == 1 and "record-interface`: symbol shm_free@@LIBSHM_1.0\n" in output
    assert compare("record")[0] == 0
    assert {"c++ shm::heap::collect: void () const, takes 0",
            "function shm_free: int (shm_heap *, shm_ref)", "flag shmd --daemon",
            "constant offsetof(struct shm_stats, live_bytes) = 16", "command shmctl gc",
            "json --summary .clients[].pid: number"} <= set(record.read_text().splitlines())

    record.write_text(record.read_text() + "flag shmd --gone\n")
    assert compare("record") == (
        1, "interface: removed or changed, which breaks its users: flag shmd --gone\n")


def test_a_change_to_the_cpp_headers_breaks_its_recorded_fact(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend("tools/interface")
    from cpp_facts import cpp_facts

    changes = {
        "shm::heap::unpublish": ("shm.hpp", "bool unpublish(", "bool withdraw("),
        "shm::heap::reachable_bytes": ("shm.hpp", "std::uint64_t reachable_", "double reachable_"),
        "shm::channel::recv": ("channel.hpp", "recv(std::chrono::milliseconds timeout = forever",
                               "recv(std::chrono::milliseconds timeout"),
        "shm::channel::close": ("channel.hpp", "void close() const", "void shut() const"),
        "shm::mutex::abort": ("sync.hpp", "void abort() noexcept", "void abort()"),
        "shm::allocator::size_type": ("allocator.hpp", "size_type = std::size_t",
                                      "size_type = unsigned"),
        "sizeof(shm::link<int>)": ("ref.hpp", "shm_ref word_ = 0;", "shm_ref word_ = 0, more_;"),
        "null of offset_ptr": ("offset_ptr.hpp", "null_distance = 1", "null_distance = 2"),
        "array's length": ("array.hpp", "std::uint64_t length;", "std::uint64_t gap, length;"),
    }
    unpromised = ("shm.hpp", "readonly_", "is_readonly_")
    shutil.copytree("include", tmp_path / "include")
    for name, old, new in [*changes.values(), unpromised]:
        header = tmp_path / "include/shm" / name
        assert old in header.read_text()
        header.write_text(header.read_text().replace(old, new))

    recorded = {fact for fact in Path("tools/interface/record.txt").read_text().splitlines()
                if fact.startswith("c++ ")}
    broken = recorded - set(cpp_facts(tmp_path / "include"))
    assert {subject for subject in changes if any(subject in fact for fact in broken)} == {*changes}
    assert all("array" in fact or any(subject in fact for subject in changes) for fact in broken)

"""The comparison with the record of the interface notices additions and removals."""

import subprocess
import sys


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
    assert {"function shm_free: int (shm_heap *, shm_ref)", "flag shmd --daemon",
            "constant offsetof(struct shm_stats, live_bytes) = 16", "command shmctl gc",
            "json --summary .clients[].pid: number"} <= set(record.read_text().splitlines())

    record.write_text(record.read_text() + "flag shmd --gone\n")
    assert compare("record") == (
        1, "interface: removed or changed, which breaks its users: flag shmd --gone\n")

"""The word index and the demo. grep is the judge of every count."""

import collections
import os
import random
import re
import signal
import subprocess

import pytest

from programs import SOURCE, finish, run

DEMO = SOURCE / "tools/examples/wordindex/demo"
REAL_TEXT = "/usr/include/linux"


def as_one_who_cannot_read_everything(*command):
    if os.geteuid() != 0:
        return command
    return ("setpriv", "--bounding-set=-dac_override,-dac_read_search", *command)


def counts_by_grep(directory):
    """Maps each word to how often it occurs, and in how many files."""
    grep = as_one_who_cannot_read_everything("grep", "-raosHZ", r"\w\+", directory)
    output = subprocess.run(grep, stdout=subprocess.PIPE, env={**os.environ, "LC_ALL": "C"}).stdout
    counts = {}
    for (_, word), count in collections.Counter(re.findall(rb"([^\0]*)\0(\w+)\n", output)).items():
        total, files = counts.get(word.decode(), (0, 0))
        counts[word.decode()] = (total + count, files + 1)
    return counts


def counts_by_index():
    rows = [re.match(r"(\w+): (\d+) in (\d+) file", line).groups()
            for line in run("index-query", "--all").stdout.splitlines()]
    counts = {word: (int(total), int(files)) for word, total, files in rows}
    assert len(counts) == len(rows)
    return counts


@pytest.fixture
def awkward(tmp_path):
    directory = tmp_path / "it's a \"directory\""
    files = {
        "empty": b"",
        "binary": random.Random(1).randbytes(50_000) + b"\0alpha\0",
        "crlf": b"alpha beta\r\nalpha\r\n",
        "long words": b"x" * 300_000 + b" " + b"x" * 299_999 + b" " + b"y" * 8192,
        "no final newline": b"beta_2 Alpha alpha",
        "accents": "alpha\u00e9alpha \u00fc".encode(),
        "-deep/er/new\nline \x1b[31m \udcff": b"hostile",
        "unreadable": b"hidden",
        "closed/file": b"hidden",
    }
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(content)
    for name, target in {"link": "crlf", "loop": ".", "dangling": "absent"}.items():
        (directory / name).symlink_to(target)
    os.mkfifo(directory / "fifo")
    (directory / "unreadable").chmod(0)
    (directory / "closed").chmod(0)
    yield directory
    (directory / "closed").chmod(0o700)


def test_every_count_in_awkward_files_matches_grep(broker, awkward):
    warnings = run(*as_one_who_cannot_read_everything("index-build", awkward)).stderr
    counts = counts_by_index()
    assert counts == counts_by_grep(awkward)
    assert counts["alpha"] == (6, 4) and counts["x" * 300_000] == (1, 1) and "hidden" not in counts
    assert "unreadable: Permission denied" in warnings and "closed: Permission denied" in warnings
    assert run("index-query", "hostile").stdout.endswith("/new?line ?[31m ?\n")


def test_every_count_in_real_text_matches_grep_though_workers_are_killed(broker, start):
    builder = start("index-build", "--stall", REAL_TEXT)
    lines = iter(builder.stdout.readline, "")
    stalled = next(line.split()[1] for line in lines if "stalled" in line)

    # While the builder is stopped it reaps no one, so each of these numbers stays its worker's.
    builder.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, builder.pid, os.WSTOPPED)
    workers = run("pgrep", "-P", str(builder.pid)).stdout.split()
    assert stalled in workers
    for worker in workers:
        os.kill(int(worker), signal.SIGKILL)
    builder.send_signal(signal.SIGCONT)

    assert "was killed" in finish(builder)
    assert counts_by_index() == counts_by_grep(REAL_TEXT)


def test_the_demo_kills_a_worker_and_the_broker_and_is_still_right():
    output = run("shmd", "--", DEMO, REAL_TEXT, "struct", "no_such_word").stdout
    assert re.search(r"kill -KILL \d+ (\d+).*worker \1 was killed", output, re.DOTALL)
    assert "no_such_word: 0 in 0 files\n" in output
    assert re.search(r"struct: \d{4,} in", output) and "grep agrees" in output


def test_the_demo_takes_a_link_to_an_awkward_directory(awkward, tmp_path):
    (tmp_path / "link").symlink_to(awkward)
    assert "alpha: 6 in 4 files" in run("shmd", "--", DEMO, tmp_path / "link", "alpha").stdout


def test_the_demo_takes_an_empty_directory(tmp_path):
    assert "alpha: 0 in 0 files" in run("shmd", "--", DEMO, tmp_path, "alpha").stdout


def test_mistakes_are_named(broker, tmp_path):
    assert "run index-build first" in run("index-query", "alpha", status=1).stderr
    assert "No such file" in run("index-build", tmp_path / "absent", status=1).stderr
    assert "not a word" in run("shmd", "--", DEMO, tmp_path, "a b", status=2).stderr
    run("index-build", tmp_path)
    assert "has an index already" in run("index-build", tmp_path, status=1).stderr

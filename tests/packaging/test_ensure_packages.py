"""ensure-packages, on a mock machine whose PATH holds only what the test puts there."""

import shutil
import subprocess

import pytest

MOCKS = {
    "id": 'echo "$MOCK_UID"',
    "dpkg-query": 'case $* in *" present") echo installed ;; *) exit 1 ;; esac',
    # As on a fresh machine, installing fails until the lists have been fetched.
    "apt-get": 'echo "$*" >>log; case $* in *update) : >lists ;; *) test -e lists ;; esac',
}


@pytest.fixture
def ensure(tmp_path):
    shutil.copy("tools/packaging/ensure-packages", tmp_path)
    (tmp_path / "packages").write_text("ready present\nready from-source command:awk\n"
                                       "lacking present\nlacking absent module:absent\n")
    for tool in ["awk", "dirname", "env", "grep", "sort"]:
        (tmp_path / tool).symlink_to(shutil.which(tool))
    for name, script in MOCKS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "log").touch()

    def run(*arguments, uid=0):
        result = subprocess.run(["./ensure-packages", *arguments], cwd=tmp_path, text=True,
                                stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                                env={"PATH": str(tmp_path), "MOCK_UID": str(uid)})
        last_words = [line.split()[-1] for line in (tmp_path / "log").read_text().splitlines()]
        return result.returncode, result.stdout, last_words

    return run


def test_it_is_silent_when_nothing_is_missing(ensure):
    assert ensure("ready") == (0, "", [])


def test_it_installs_what_is_missing_and_says_so(ensure):
    status, output, apt_calls = ensure("ready", "lacking")
    assert (status, apt_calls) == (0, ["absent", "update", "absent"])
    assert "installing with apt-get: absent\n" in output


@pytest.mark.parametrize("arguments, uid", [(["lacking"], 1000), (["--check", "lacking"], 0)])
def test_it_prints_the_command_when_it_may_not_install(ensure, arguments, uid):
    status, output, apt_calls = ensure(*arguments, uid=uid)
    assert (status, apt_calls) == (1, [])
    assert "sudo apt-get install absent\n" in output


@pytest.mark.parametrize("arguments", [[], ["misspelt"]])
def test_it_refuses_an_unknown_group(ensure, arguments):
    assert ensure(*arguments)[0] == 2

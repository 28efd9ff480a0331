"""The manual pages and bash completion keep up with the header and with --help."""

import re
import socket
from pathlib import Path
from subprocess import check_output

import pytest

COMMANDS = ["shmd", "shmstat", "shmctl"]


def flags_in_help(command):
    return set(re.findall(r"--[a-z][a-z-]*", check_output([command, "--help"], text=True)))


def completions(*words):
    script = """source tools/packaging/completion.bash
                COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
                _libshm "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
                for reply in "${COMPREPLY[@]}"; do echo "$reply"; done"""
    return set(check_output(["bash", "-c", script, "bash", *words], text=True).splitlines())


def prototypes(text):
    found = re.findall(r"(\w[\w *]+\bshm_(?!inline_)\w+\([^;{]*\))\s*[;{]", text)
    return {re.sub(r"static inline|SHM_INLINE_FUNCTION|\s", "", prototype) for prototype in found
            if not prototype.startswith("return ")}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_s_page_describes_exactly_its_flags(command):
    page = Path(f"docs/man/{command}.1").read_text()
    described = re.findall(r"^\.It .*Fl (-[a-z-]+)", page, re.MULTILINE)
    assert {f"-{flag}" for flag in described} == flags_in_help(command)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_completed(command):
    assert "--heap" in flags_in_help(command)
    assert completions(command, "-") == flags_in_help(command)


def test_the_manual_has_every_prototype_of_the_headers():
    headers = "".join(path.read_text() for path in Path("include/shm").glob("*.h"))
    header = re.sub(r"/\*.*?\*/", "", headers, flags=re.DOTALL)
    manual = check_output(["mandoc", "-T", "ascii", *Path("docs/man").glob("*.3")], text=True)
    synopses = re.findall(r"SYNOPSIS(.*?)DESCRIPTION", re.sub(".\b", "", manual), re.DOTALL)
    documented = prototypes(re.sub(r"\s+", " ", "".join(synopses)))
    assert "intshm_free(shm_heap*heap,shm_refref)" in documented
    assert documented == prototypes(header)


def test_commands_and_arguments_are_completed(tmp_path, monkeypatch):
    monkeypatch.setenv("SHM_RUNTIME_DIR", str(tmp_path))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "a $(b).sock"))
    assert completions("shmstat", "--heap", "") == {"a $(b)"}
    assert completions("shmstat", "--heap", "=", "a") == {"a $(b)"}
    assert completions("shmctl", "") == {"stop", "restart", "trim", "gc", "limit"}
    assert completions("shmctl", "limit", "") == set()
    assert completions("shmd", "--limit", "") == set()
    assert completions("shmd", "--backing", "Makef") == {"Makefile"}
    assert "root" in completions("shmd", "--allow-user", "ro")
    assert "shmstat" in completions("shmd", "--", "shmst")

"""Running the built programs."""

import json
import os
import subprocess
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("BUILD", SOURCE / "build"))
PATIENCE_SECONDS = 120


def run(*command, status=0, **options):
    """Runs a command to its end. Unless `status` is None, it must exit with that."""
    result = subprocess.run(command, capture_output=True, encoding="utf-8",
                            stdin=subprocess.DEVNULL, timeout=PATIENCE_SECONDS, **options)
    assert status is None or result.returncode == status, result.stdout + result.stderr
    return result


def finish(process):
    """Waits for a background program to succeed, and returns what it printed."""
    output, _ = process.communicate(timeout=PATIENCE_SECONDS)
    assert process.returncode == 0, output
    return output


def statistics():
    return json.loads(run("shmstat", "--json").stdout)

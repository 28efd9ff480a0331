"""The options of a broker that attach() starts."""

import os
import time

import pytest

import libshm


def test_a_created_broker_has_the_limit_and_ends_when_idle(runtime_dir):
    with libshm.attach(create=True, limit=24 << 20, idle_exit=0.01) as heap:
        assert heap.stats().limit_bytes == 24 << 20
    deadline = time.monotonic() + 60
    while os.listdir(runtime_dir):
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("options", [
    {"limit": 0}, {"limit": -1}, {"limit": (1 << 64) + (8 << 20)},
    {"idle_exit": 0}, {"idle_exit": float("nan")}, {"idle_exit": float("inf")},
])
def test_an_option_out_of_range_starts_nothing(runtime_dir, options):
    with pytest.raises(ValueError, match="give"):
        libshm.attach(create=True, **options)
    assert os.listdir(runtime_dir) == []

"""The examples that open docs/python.md. test_install.py and test_torch.py run the other two."""

import pytest

from support import live, run_manual_example


@pytest.mark.parametrize("heading", ["Give every worker one dataset", "Stream with asyncio"])
def test_an_example_prints_what_it_says_and_leaves_nothing(heap, heading, tmp_path):
    run_manual_example(heading, tmp_path)
    assert live(heap) == (0, 0)


def test_the_cache_example_counts(heap, tmp_path):
    run_manual_example("Cache and count across workers", tmp_path)

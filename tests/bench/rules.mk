# Tests of the benchmark's harness. They need none of the peers, and assert nothing about time.

.PHONY: check-bench
check-tools: check-bench

check-bench: all $(addprefix $(BUILD)/bench/bin/,worker-libshm worker-glibc probe insider shim.so \
		patterns tenfold)
	@BENCH_BUILD=$(abspath $(BUILD)) PYTHONPATH=tools/bench PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(PYTHON) -B -m pytest -q -p no:cacheprovider tests/bench

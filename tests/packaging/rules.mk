# The manual, completion and the installing scripts. .ci/check-packaging builds against the result.

.PHONY: check-packaging
check: check-packaging
check-packaging: all $(INTERFACE_SAMPLE)
	@BUILD='$(abspath $(BUILD))' $(PYTHON) -B -m pytest -q -p no:cacheprovider tests/packaging

# The manual, completion and the installing scripts. .ci/check-packaging builds against the result.

.PHONY: check-packaging

# These compare text and run scripts, which a sanitizer adds nothing to.
ifndef SANITIZE
check-slow: check-packaging
endif

check-packaging: all $(INTERFACE_SAMPLE)
	@BUILD='$(abspath $(BUILD))' $(PYTHON) -B -m pytest -q -p no:cacheprovider tests/packaging

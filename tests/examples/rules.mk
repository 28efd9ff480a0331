# The examples and the README's program, run as a user runs them.

.PHONY: check-examples
check: check-examples
check-examples: all examples
	@BUILD='$(abspath $(BUILD))' CC='$(CC) $(SANITIZE_FLAGS)' \
		$(PYTHON) -B -m pytest -q -p no:cacheprovider tests/examples

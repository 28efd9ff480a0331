# The check of imports that `make lint` runs, on small trees with planted violations.

.PHONY: check-lint
check-tools: check-lint
check-lint:
	@CC='$(CC)' PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(PYTHON) -B -m pytest -q -p no:cacheprovider tests/lint

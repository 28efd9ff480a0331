# `make check-python` tests the staged package; PYTEST_FLAGS="-k name" narrows a run.
# `make check-python-install` also installs from a git URL and an sdist, each a full build.
# `make check-python-stack` tests it with the real PyTorch, pandas, joblib and gunicorn.

PYTEST = PYTHONPATH=$(abspath $(PYTHON_STAGE)) PYTHONDONTWRITEBYTECODE=1 \
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 OPENBLAS_NUM_THREADS=1 $(PYTHON_SANITIZER) \
	$(PYTHON) -m pytest -q -p no:cacheprovider -o faulthandler_timeout=120 $(PYTEST_FLAGS)

# The interpreter is not instrumented, so the runtime is preloaded. It frees little at exit.
ifneq ($(findstring address,$(SANITIZE)),)
PYTHON_SANITIZER = LD_PRELOAD=$(shell $(CC) -print-file-name=libasan.so) PYTHONMALLOC=malloc \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1
endif

.PHONY: check-python check-python-install check-python-stack

# ThreadSanitizer cannot see the GIL of an interpreter that was built without it.
ifeq ($(findstring thread,$(SANITIZE)),)
check: check-python
endif

check-python: python
	@$(PYTEST) --ignore tests/python/stack tests/python

check-python-stack: python
	@$(PYTEST) tests/python/stack

# Optimising these two builds would take most of the time, and show nothing about installing.
check-python-install: python
	@CFLAGS=-O0 SHM_TEST_FROM_SOURCE=1 $(PYTEST) tests/python/test_install.py

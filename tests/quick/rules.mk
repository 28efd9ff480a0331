# `make quick` runs the tests that the working tree's changes can affect. It compares the tree with
# HEAD or with BASE=COMMIT, unless FILES="..." names the changes. `select` has the mapping.

ifneq ($(filter quick,$(MAKECMDGOALS)),)

QUICK_CHANGES := $(if $(filter command%,$(origin FILES)),$(FILES),--since '$(or $(BASE),HEAD)')
QUICK_TARGETS := $(shell tests/quick/select $(QUICK_CHANGES))
ifeq ($(QUICK_TARGETS),)
$(error found no change to test; name a commit with BASE=, or files with FILES=)
endif
$(info quick: $(QUICK_TARGETS))

# Debian's ccache keeps its compilers here. Without it, this changes nothing.
quick: export PATH := /usr/lib/ccache:$(PATH)
quick: $(QUICK_TARGETS)

endif

.PHONY: quick check-quick
check-tools: check-quick
check-quick:
	@PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(PYTHON) -B -m pytest -q -p no:cacheprovider tests/quick

# `make soak-AREA` runs the long forms of one area's tests, and `make soak` those of every area.
#
# The long form of a test is its check-NAME with SHM_SOAK=1. An area has the kill points of
# tests/crash/scenarios_AREA.c, if there is such a file, and the programs in SOAK_TESTS_AREA. Keep
# each area under 10 minutes on two cores.

SOAK_TESTS_mixed := random_kills
SOAK_TESTS_map := random_map_kills map_histories
SOAK_TESTS_manual := model
SOAK_TESTS_sync := mutex_kills threads_histories
SOAK_TESTS_process := stopped
SOAK_TESTS_pressure := idle full resident fragmented
SOAK_TESTS_collected := graph
SOAK_TESTS_channels := pipeline
SOAK_TESTS_damage := scribbles check_busy
SOAK_TESTS_stored := migration

# The longest start first, so that none of them ends alone.
SOAK_AREAS := map mixed stored victims pressure manual process sync collected channels damage \
	bindings
SOAK_AREAS += $(filter-out $(SOAK_AREAS),$(CRASH_AREAS))

# A long form that no area lists still runs, in an area named `other`.
SOAK_TESTS := $(patsubst test_%.c,%,$(notdir $(shell grep -l 'soaking()' \
	$(filter-out tests/victims/%,$(wildcard tests/*/test_*.c)))))
SOAK_TESTS_other := $(filter-out kill_points $(foreach area,$(SOAK_AREAS),$(SOAK_TESTS_$(area))), \
	$(SOAK_TESTS))
SOAK_AREAS += $(if $(SOAK_TESTS_other),other)

.PHONY: soak $(SOAK_AREAS:%=soak-%) check-long-python
$(SOAK_AREAS:%=soak-%): export SHM_SOAK := 1
$(CRASH_AREAS:%=soak-%): soak-%: check-kill_points-%
$(foreach area,$(SOAK_AREAS),$(eval soak-$(area): $(SOAK_TESTS_$(area):%=check-%)))
soak-stored: check-old-heaps
soak-bindings: check-cpp-table check-long-python

check-long-python: python
	@$(PYTEST) $(shell grep -l SHM_SOAK tests/python/test_*.py)

# One test's failure does not keep an area's other tests from running.
ifneq ($(filter soak-%,$(MAKECMDGOALS)),)
MAKEFLAGS += --keep-going
endif

# What the areas share is built first, since each runs in a make of its own.
soak: all $(SOAK_TESTS:%=$(BUILD)/tests/test_%)
	@MAKE='$(MAKE)' tests/soak/run $(BUILD)/soak $(SOAK_AREAS)

.PHONY: check-soak
check-tools: check-soak
check-soak:
	@PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(PYTHON) -B -m pytest -q -p no:cacheprovider tests/soak

# `make check-cpp` tests <shm/shm.hpp>. Every tests/cpp/test_*.cpp is a program.
#
# Optimising these programs takes most of their time. But an optimiser can break pointer arithmetic
# that works without one, so `make check-slow` builds and runs them again with CXXFLAGS as given.

CPP_NAMES := $(basename $(notdir $(wildcard tests/cpp/test_*.cpp)))
CPP_PLAIN := $(CPP_NAMES:%=$(BUILD)/tests/cpp/%)
CPP_OPTIMISED := $(CPP_NAMES:%=$(BUILD)/tests/cpp-optimised/%)

.PHONY: check-cpp check-cpp-optimised
check: check-cpp
check-slow: $(if $(SANITIZE),,check-cpp-optimised)
test-programs: $(CPP_PLAIN)

check-cpp: $(CPP_PLAIN) all
check-cpp-optimised: $(CPP_OPTIMISED) all
check-cpp check-cpp-optimised:
	@for program in $(filter-out all,$^); do $$program || exit; done

$(BUILD)/obj/tests/cpp/%.o: tests/cpp/%.cpp
	@mkdir -p $(@D)
	$(CXX) $(ALL_CPPFLAGS) $(ALL_CXXFLAGS) -O0 -MMD -MP -c $< -o $@

$(BUILD)/obj/tests/cpp-optimised/%.o: tests/cpp/%.cpp
	@mkdir -p $(@D)
	$(CXX) $(ALL_CPPFLAGS) $(ALL_CXXFLAGS) -MMD -MP -c $< -o $@

$(CPP_PLAIN) $(CPP_OPTIMISED): $(BUILD)/%: $(BUILD)/obj/%.o $(TEST_SUPPORT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CXX) $(ALL_CXXFLAGS) $(LDFLAGS) $^ $(TEST_LDLIBS) -o $@

# The table of containers in docs/cpp.md, with both standard libraries.
.PHONY: check-cpp-table
check-tools: check-cpp-table
check-cpp-table: all
	@BUILD='$(abspath $(BUILD))' $(PYTHON) -B -m pytest -q -p no:cacheprovider tests/cpp/table

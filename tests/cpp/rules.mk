# `make check-cpp` tests <shm/shm.hpp>. Every tests/cpp/*.cpp is a program.

CPP_PROGRAMS := $(patsubst %.cpp,$(BUILD)/%,$(wildcard tests/cpp/*.cpp))

.PHONY: check-cpp
check: check-cpp
test-programs: $(CPP_PROGRAMS)

check-cpp: $(CPP_PROGRAMS) all
	@for program in $(CPP_PROGRAMS); do $$program || exit; done

$(BUILD)/obj/tests/cpp/%.o: tests/cpp/%.cpp
	@mkdir -p $(@D)
	$(CXX) $(ALL_CPPFLAGS) $(ALL_CXXFLAGS) -MMD -MP -c $< -o $@

$(CPP_PROGRAMS): $(BUILD)/%: $(BUILD)/obj/%.o $(TEST_SUPPORT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CXX) $(ALL_CXXFLAGS) $(LDFLAGS) $^ $(TEST_LDLIBS) -o $@

# The table of containers in docs/cpp.md, with both standard libraries.
.PHONY: check-cpp-table soak-cpp-table
check-tools: check-cpp-table
soak: soak-cpp-table
soak-cpp-table: export SHM_SOAK := 1
check-cpp-table soak-cpp-table: all
	@BUILD='$(abspath $(BUILD))' $(PYTHON) -B -m pytest -q -p no:cacheprovider tests/cpp/table

# The programs of tools/examples and the examples of the manual, run as a user runs them.
#
# manual.py extracts the manual's examples into $(MANUAL). A new fragment of C needs a test in
# test_manual.c that includes it, and one of C++ in test_manual_cpp.cpp. A whole program needs one in
# test_manual_programs.py. Python's examples are all run by test_manual_python.py.

MANUAL := $(BUILD)/manual
MANUAL_OBJECTS := $(call objects,tests/examples/test_manual.c tests/examples/test_manual_cpp.cpp)

$(MANUAL)/extracted: tests/examples/manual.py README.md \
		$(wildcard docs/*.md docs/*/* include/shm/* libshm/python/libshm/*.py)
	rm -rf $(@D) && $(PYTHON) -B $< $(@D) && touch $@

$(MANUAL_OBJECTS): $(MANUAL)/extracted
$(MANUAL_OBJECTS): ALL_CPPFLAGS += -I$(MANUAL) -Werror
check-python check-python-install: $(MANUAL)/extracted
LINT_PREREQUISITES += $(MANUAL)/extracted
LINT_CPPFLAGS += -I$(MANUAL)

$(BUILD)/obj/tests/examples/%.o: tests/examples/%.cpp
	@mkdir -p $(@D)
	$(CXX) $(ALL_CPPFLAGS) $(ALL_CXXFLAGS) -O0 -MMD -MP -c $< -o $@

$(BUILD)/tests/test_manual_cpp: $(call objects,tests/examples/test_manual_cpp.cpp) \
		$(TEST_SUPPORT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CXX) $(ALL_CXXFLAGS) $(LDFLAGS) $^ $(TEST_LDLIBS) -o $@

EXAMPLES_PYTEST = BUILD='$(abspath $(BUILD))' \
	CC='$(CC) $(SANITIZE_FLAGS)' CXX='$(CXX) $(SANITIZE_FLAGS)' \
	PYTHON='env PYTHONPATH=$(abspath $(PYTHON_STAGE)) $(PYTHON_SANITIZER) $(PYTHON) -B' \
	$(PYTHON) -B -m pytest -q -p no:cacheprovider

.PHONY: check-examples check-manual-cpp check-manual-python check-manual-stack
check: check-examples
check-slow: check-manual-cpp $(if $(findstring thread,$(SANITIZE)),,check-manual-python)
check-python-stack: check-manual-stack

check-examples: all examples
	@$(EXAMPLES_PYTEST) --ignore tests/examples/test_manual_python.py tests/examples

check-manual-cpp: $(BUILD)/tests/test_manual_cpp all
	@$<

check-manual-python: all python
	@$(EXAMPLES_PYTEST) -k 'not stack-' tests/examples/test_manual_python.py

check-manual-stack: all python
	@$(EXAMPLES_PYTEST) -k stack- tests/examples/test_manual_python.py

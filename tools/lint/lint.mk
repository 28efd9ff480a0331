# `make lint` checks every file, and `make lint FILES="a.c b.py"` only those named.
#
# All code passes the formatter and the linters. What is not under tests/ also passes gcc and clang
# with -Werror, or mypy --strict. This file is read last, so that a part can add the flags that its
# sources need to LINT_CPPFLAGS, and the headers that it generates to LINT_PREREQUISITES.

FILES = $(shell find .ci broker docs/man include libshm tests tools -type f -not -path '*/build/*' 2>/dev/null)

# Those of FILES whose first line matches an extended regular expression.
first_line_matches = $(shell awk 'FNR == 1 && /$(1)/ { print FILENAME } { nextfile }' $(FILES))

LINT_CPPFLAGS += -isystem $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("include"))')
LINT_CPPFLAGS += $(call pkg_cflags,json-c)

# `make lint-layers` checks the imports of the whole tree, and reads the calls from the objects. The
# shim defines malloc, so with its object every caller of malloc would seem to import tools/.
LAYER_OBJECTS := $(call objects,$(filter-out tools/bench/programs/shim.c, \
	$(shell find broker libshm tools -name '*.c')))

.PHONY: lint-layers
lint-layers: $(LAYER_OBJECTS)
	@$(PYTHON) -B tools/lint/layers.py $(BUILD)/obj $^

ifneq ($(filter lint,$(MAKECMDGOALS)),)

LINT_C := $(filter %.c,$(FILES))
LINT_CXX := $(filter %.cpp,$(FILES))
LINT_FORMATTED := $(filter %.c %.h %.cpp %.hpp,$(FILES))
LINT_PYTHON := $(sort $(filter %.py %.pyi,$(FILES)) $(call first_line_matches,^.!.*python))
LINT_TYPED := $(filter-out tests/%,$(LINT_PYTHON))
LINT_SHELL := $(sort $(filter %.sh %.bash,$(FILES)) $(call first_line_matches,^.!.*sh$$))
LINT_MANUALS := $(filter docs/man/%,$(FILES))
LINT_LAYERS := $(if $(filter broker/% include/% libshm/% tools/%,$(FILES)),lint-layers)
LINT_TIDY := $(addprefix lint-tidy/,$(LINT_CXX) $(sort $(dir $(LINT_C))))
LINT_WARNINGS := $(addprefix lint-warnings/,$(filter-out tests/%,$(LINT_CXX) $(LINT_C)))
LINT_COMMON_FLAGS := $(ALL_CPPFLAGS) $(LINT_CPPFLAGS) -O2

lint_flags = $(LINT_COMMON_FLAGS) \
	$(if $(filter %.cpp,$*),-std=c++17 $(CXX_WARNINGS),-std=gnu11 $(WARNINGS))

# clang-tidy takes as long to start as to check a C file, so one run takes all those of a folder.
tidy_files = $(filter %.cpp,$*) $(foreach file,$(LINT_C),$(if $(filter $*,$(dir $(file))),$(file)))

.PHONY: lint lint-format lint-python lint-shell lint-manuals $(LINT_TIDY) $(LINT_WARNINGS)
lint: $(LINT_LAYERS) lint-format lint-python lint-shell lint-manuals $(LINT_WARNINGS) $(LINT_TIDY)
	@echo "lint: clean"

# The layers are checked before the slow linters. While an object is being built, make would
# otherwise start all of those first.
$(LINT_WARNINGS) $(LINT_TIDY): | $(LINT_LAYERS)

lint-format:
	@$(if $(LINT_FORMATTED),clang-format --dry-run --Werror $(LINT_FORMATTED))

lint-python:
	@$(if $(LINT_PYTHON),flake8 $(LINT_PYTHON))
	@$(if $(LINT_TYPED),mypy --strict --no-error-summary --cache-dir $(BUILD)/mypy $(LINT_TYPED))

lint-shell:
	@$(if $(LINT_SHELL),shellcheck --external-sources $(LINT_SHELL))

# The pages refer to each other, and mandoc looks for them only among installed ones. It says so
# on both of its outputs, whose lines must stay whole to be filtered.
lint-manuals:
	@$(if $(LINT_MANUALS),! stdbuf -oL mandoc -T lint $(LINT_MANUALS) 2>&1 | \
		grep -Ev 'manual not found|mandoc.db')

# Some of gcc's warnings come from its optimiser, so it has to compile in full.
$(LINT_WARNINGS): lint-warnings/%: $(LINT_PREREQUISITES)
	@gcc $(lint_flags) -Werror -S $* -o - >/dev/null
	@clang $(lint_flags) -Werror -fsyntax-only $*

# Without carets, clang does not count aloud the warnings that it hides in system headers.
$(LINT_TIDY): lint-tidy/%: $(LINT_PREREQUISITES)
	@clang-tidy --quiet $(tidy_files) -- $(lint_flags) -w -fno-caret-diagnostics

endif

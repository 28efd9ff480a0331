# Builds libshm and its commands into $(BUILD). Each part keeps its rules in a rules.mk beside it.
# docs/contributing.md lists the targets and the variables. tools/cmake reads the lists of sources
# and flags from these files, so those that it names hold plain words, on one line.

# The groups of tools/packaging/packages that each goal installs. Other goals install nothing.
PACKAGES_FOR_demo := build
PACKAGES_FOR_deb := build deb
PACKAGES_FOR_test := build test
PACKAGES_FOR_quick := build test
PACKAGES_FOR_soak := build test verify
PACKAGES_FOR_models := build test verify
PACKAGES_FOR_fuzz := build test verify
PACKAGES_FOR_check-kernels := build kernels
PACKAGES_FOR_check-python-stack := build test stack
PACKAGES_FOR_bench := build bench stack
PACKAGES_FOR_lint := build test bench lint

# A part of the soak installs what the whole does.
PACKAGE_GROUPS := $(sort $(foreach goal,$(MAKECMDGOALS:soak-%=soak),$(PACKAGES_FOR_$(goal))))

ifneq ($(if $(PACKAGES_READY),,$(PACKAGE_GROUPS)),)

# The rules ask pkg-config for flags as they are read, so a second make reads them once the
# packages are there. It uses every core, unless -j was given or `clean` would race with it. Tests
# spend about half of their time asleep, so two of them share each core.
JOB_COUNT = $(shell echo $$(($$(nproc) * $(if $(filter test quick,$(MAKECMDGOALS)),2,1))))
JOBS = $(if $(filter -j%,$(MAKEFLAGS))$(filter clean,$(MAKECMDGOALS)),,-j$(JOB_COUNT))
OUTPUT := $(if $(V),,--silent) $(if $(filter test quick lint,$(MAKECMDGOALS)),--output-sync=target)

.PHONY: $(MAKECMDGOALS) with-packages
$(MAKECMDGOALS): with-packages
	@:
with-packages:
	@tools/packaging/ensure-packages $(PACKAGE_GROUPS)
	@echo "libshm: making $(MAKECMDGOALS)$(if $(V),, (V=1 shows the commands))"
	@$(MAKE) --no-print-directory $(JOBS) $(OUTPUT) PACKAGES_READY=1 $(MAKECMDGOALS)

else

comma := ,
BUILD ?= build$(if $(SANITIZE),/$(subst $(comma),-,$(SANITIZE)))
CFLAGS ?= -O2 -g
CXXFLAGS ?= -O2 -g
OBJCOPY ?= objcopy
PKG_CONFIG ?= pkg-config
PYTHON ?= /usr/bin/python3

VERSION := $(shell sed -n 's/^.define SHM_VERSION "\(.*\)"/\1/p' include/shm/shm.h)

ifdef SANITIZE
SANITIZE_FLAGS := -fsanitize=$(SANITIZE) -fno-sanitize-recover=all -fno-omit-frame-pointer \
	-DSHM_CHECK_LOCKS
endif

CXX_WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wvla
WARNINGS := $(CXX_WARNINGS) -Wstrict-prototypes -Wmissing-prototypes

# The code needs these, so they come after CFLAGS, where a -fPIE or a -std cannot undo them.
NEEDED_CFLAGS := -std=gnu11 -fPIC -fvisibility=hidden -fno-semantic-interposition -pthread
DEFINES := -D_GNU_SOURCE
INCLUDE_FOLDERS := include libshm .
ALL_CPPFLAGS = $(DEFINES) $(INCLUDE_FOLDERS:%=-I%) $(CPPFLAGS)
ALL_CFLAGS = $(WARNINGS) $(SANITIZE_FLAGS) $(CFLAGS) $(NEEDED_CFLAGS)
ALL_CXXFLAGS = -std=c++17 -pthread $(CXX_WARNINGS) $(SANITIZE_FLAGS) $(CXXFLAGS)

# The object files of a list of sources, and of the C files in a list of folders.
objects = $(patsubst %,$(BUILD)/obj/%.o,$(basename $(1)))
objects_in = $(call objects,$(wildcard $(1:%=%/*.c)))

# The flags of some pkg-config modules. They are quiet: $(PACKAGES_FOUND) reports what is absent.
pkg_cflags = $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags $(1) 2>/dev/null))
pkg_libs = $(shell $(PKG_CONFIG) --libs $(1) 2>/dev/null)

PACKAGES_FOUND := $(BUILD)/obj/packages-found

.PHONY: all check check-slow check-threaded check-tools test clean
.DELETE_ON_ERROR:
all:

# Each part adds its tests to `check`, and those that use threads to `check-threaded` too. The
# slowest go to `check-slow` instead, and tests of the project's own tools to `check-tools`.
check check-slow check-threaded check-tools:
test: all check

$(PACKAGES_FOUND):
	@tools/packaging/ensure-packages --check build
	@mkdir -p $(@D) && touch $@

$(BUILD)/obj/%.o: %.c | $(PACKAGES_FOUND)
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

include libshm/rules.mk libshm/inspect/rules.mk libshm/migrate/rules.mk libshm/command/rules.mk
include $(wildcard broker/rules.mk libshm/python/rules.mk tools/*/rules.mk tests/rules.mk)
include tools/lint/lint.mk

clean:
	rm -rf $(BUILD)

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)

endif

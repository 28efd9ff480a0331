# The Python package. `make python` stages it in $(BUILD)/python, ready for PYTHONPATH, and
# `make wheel` packs that into $(BUILD)/dist. pip comes here too, through backend/.

python_setting = $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.$(1))' 2>/dev/null)
PYTHON_CPPFLAGS = -isystem $(call python_setting,get_path("include"))

PYTHON_STAGE := $(BUILD)/python
PYTHON_PACKAGE := $(PYTHON_STAGE)/libshm
PYTHON_OBJECTS := $(call objects,$(wildcard libshm/python/native/*.c))
PYTHON_SOURCES := $(wildcard libshm/python/libshm/*.py*) libshm/python/libshm/py.typed

# The library finds shmd in ../bin, so the package is laid out like a prefix.
PYTHON_BUNDLED := $(addprefix $(PYTHON_PACKAGE)/,lib/$(SONAME) bin/shmd bin/shmstat bin/shmctl)

.PHONY: python wheel
python: $(PYTHON_PACKAGE)/_core.so $(PYTHON_BUNDLED) \
	$(PYTHON_SOURCES:libshm/python/%=$(PYTHON_STAGE)/%)

wheel: python
	$(PYTHON) libshm/python/backend/libshm_build.py $(PYTHON_STAGE) $(BUILD)/dist

$(PYTHON_OBJECTS): ALL_CPPFLAGS += $(PYTHON_CPPFLAGS)

$(PYTHON_PACKAGE)/_core.so: $(PYTHON_OBJECTS) $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -shared $^ -Wl,-rpath,'$$ORIGIN/lib' -o $@

$(PYTHON_BUNDLED): $(PYTHON_PACKAGE)/%: $(BUILD)/%
	install -D $< $@

$(PYTHON_PACKAGE)/%: libshm/python/libshm/%
	install -D -m 644 $< $@

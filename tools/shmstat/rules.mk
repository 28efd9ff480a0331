# shmstat.

SHMSTAT_OBJECTS := $(call objects,$(wildcard tools/shmstat/*.c))
SHMSTAT_MODULES := json-c ncursesw libdw zlib

all: $(BUILD)/bin/shmstat

$(SHMSTAT_OBJECTS): ALL_CPPFLAGS += $(filter-out -D%,$(call pkg_cflags,$(SHMSTAT_MODULES)))

$(BUILD)/bin/shmstat: $(SHMSTAT_OBJECTS) $(LIB_COMMAND) $(LIB_INSPECT) $(LIB_MIGRATE) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(call pkg_libs,$(SHMSTAT_MODULES)) -o $@

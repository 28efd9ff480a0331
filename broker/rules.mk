# shmd.

BROKER_OBJECTS := $(call objects,$(wildcard broker/*.c broker/*/*.c))

all: $(BUILD)/bin/shmd

$(BROKER_OBJECTS): ALL_CPPFLAGS += $(call pkg_cflags,liburing libbsd)

$(BUILD)/bin/shmd: $(BROKER_OBJECTS) $(LIB_COMMAND) $(LIB_MIGRATE) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(call pkg_libs,liburing libbsd) -o $@

# shmd.

BROKER_FOLDERS := broker broker/*
BROKER_MODULES := liburing libbsd
BROKER_OBJECTS := $(call objects_in,$(BROKER_FOLDERS))

all: $(BUILD)/bin/shmd

$(BROKER_OBJECTS): ALL_CPPFLAGS += $(call pkg_cflags,$(BROKER_MODULES))

$(BUILD)/bin/shmd: $(BROKER_OBJECTS) $(LIB_COMMAND) $(LIB_MIGRATE) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(call pkg_libs,$(BROKER_MODULES)) -o $@

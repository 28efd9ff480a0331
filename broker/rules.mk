# shmd, and the command-line helpers that it shares with the tools.

CLI_OBJECTS := $(call objects,broker/cli.c)
BROKER_OBJECTS := $(call objects,$(wildcard broker/*.c))

all: $(BUILD)/bin/shmd

$(BROKER_OBJECTS): ALL_CPPFLAGS += $(call pkg_cflags,liburing libbsd)

$(BUILD)/bin/shmd: $(BROKER_OBJECTS) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(call pkg_libs,liburing libbsd) -o $@

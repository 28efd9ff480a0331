# shmctl.

all: $(BUILD)/bin/shmctl

$(BUILD)/bin/shmctl: $(call objects,$(wildcard tools/shmctl/*.c)) $(LIB_COMMAND) \
		$(LIB_MIGRATE) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ -o $@

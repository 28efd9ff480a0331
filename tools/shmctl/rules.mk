# shmctl.

all: $(BUILD)/bin/shmctl

$(BUILD)/bin/shmctl: $(call objects,tools/shmctl/main.c) $(LIB_COMMAND) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ -o $@

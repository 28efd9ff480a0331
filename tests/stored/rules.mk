# `make stored-heaps` stores heaps of a new format version, for test_stored.c to open.

STORED_MAKER := $(BUILD)/tests/stored-maker

# Built with the tests, so that it still compiles when it is next needed.
test-programs check-stored: $(STORED_MAKER)
$(STORED_MAKER): $(call objects,tests/stored/maker.c) $(LIB_STATIC)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ -o $@

.PHONY: stored-heaps
stored-heaps: $(STORED_MAKER) all
	@tests/stored/make-heaps $(BUILD) $(if $(filter 1,$(REPLACE)),--replace)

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

$(BUILD)/tests/test_migration: $(LIB_MIGRATE) \
		$(call objects,$(addprefix tests/crash/,instruction.c private_memory.c tracer.c))

# `make check-upgrade` tests against release 1.0, which it builds once from the clone's history.
RELEASE_COMMIT := b9230e9
RELEASE := $(BUILD)/release

$(RELEASE)/built:
	@git cat-file -e '$(RELEASE_COMMIT)^{commit}' || \
		{ echo "check-upgrade needs commit $(RELEASE_COMMIT); fetch the whole history" >&2; exit 1; }
	rm -rf $(RELEASE) && mkdir -p $(RELEASE)
	git archive $(RELEASE_COMMIT) | tar -x -C $(RELEASE)
	$(MAKE) -C $(RELEASE) BUILD=build SANITIZE= CFLAGS=-O1 all examples
	@touch $@

$(RELEASE)/old-client: tests/stored/old_client.c tests/stored/old_client.h $(RELEASE)/built
	$(CC) -D_GNU_SOURCE -I$(RELEASE)/include -I. $(WARNINGS) -O1 -pthread $< \
		$(RELEASE)/build/lib/libshm.a -o $@

test-programs: $(BUILD)/tests/upgrade
$(BUILD)/tests/upgrade: $(call objects,tests/stored/upgrade.c tests/broker/helpers.c) \
		$(TEST_SUPPORT) $(LIB_COMMAND) $(LIB_INSPECT) $(LIB_INTERNAL)
	@mkdir -p $(@D)
	$(link_test)

.PHONY: check-upgrade check-old-heaps check-old-examples check-old-python
check-upgrade: check-old-heaps check-old-examples check-old-python

check-old-heaps: $(BUILD)/tests/upgrade $(RELEASE)/old-client all
	@$<

# The release's tests of its example binaries, which find today's library and commands beside them.
check-old-examples: $(RELEASE)/built all
	@rm -rf $(RELEASE)/mixed && mkdir $(RELEASE)/mixed
	@cp -r $(RELEASE)/build/examples $(RELEASE)/mixed
	@ln -s $(abspath $(BUILD)/bin $(BUILD)/lib) $(RELEASE)/mixed
	@BUILD='$(abspath $(RELEASE))/mixed' CC='$(CC)' $(PYTEST) $(RELEASE)/tests/examples

# A pickle holds its data as well as a reference. These tests expect it to lapse, or to be short.
OUTDATED_TESTS := a_reference_that_is_never_loaded_lapses a_second_load_raises_and_harms_nothing \
	a_reference_does_not_load_from_a_successor_heap every_kind_of_view_pickles_as_that_view \
	an_installed_package_needs_no_other_set_up

check-old-python: $(RELEASE)/built python
	@$(PYTEST) -k '$(OUTDATED_TESTS:%=not % and) test_' $(RELEASE)/tests/python

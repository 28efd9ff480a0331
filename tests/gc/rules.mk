# The graph test once more, with the write barrier linked out. test_graph requires that it fails.
test-programs check-graph: $(BUILD)/tests/test_graph-no-barrier
$(BUILD)/tests/test_graph-no-barrier: $(TEST_SUPPORT) $(LIB_INTERNAL) \
		$(call objects,tests/gc/test_graph.c tests/gc/no_barrier.c)
	@mkdir -p $(@D)
	$(link_test) -Wl,--wrap=gc_shade

$(BUILD)/tests/test_pacing: $(call objects,broker/gc/pacer.c)
$(BUILD)/tests/test_stages: $(call objects,$(wildcard broker/gc/*.c broker/kinds/*.c))
$(BUILD)/tests/test_chores: $(call objects,$(wildcard broker/gc/*.c broker/kinds/*.c))
$(BUILD)/tests/test_chores: TEST_LDLIBS += $(call wrap,finalizers_each finalizer_get table_visit_cell)

# What the tests of maps need beyond the usual. Those that kill and stop are in tests/crash/.

$(HARNESS_TESTS:%=$(BUILD)/tests/test_%): $(call objects,tests/crash/map_model.c)
$(BUILD)/tests/test_planted_map_bugs: TEST_LDLIBS += \
	$(call wrap,map_swap map_audit_step map_count map_lookup map_tidy segment_freeze)
$(BUILD)/tests/test_random_map_kills: $(call objects,tests/crash/accounting.c)
# Otherwise each of its short-lived workers would look the same symbols up again.
$(BUILD)/tests/test_random_map_kills: TEST_LDLIBS += -Wl,-z,now
$(BUILD)/tests/test_map_damage: TEST_LDLIBS += $(call wrap,mirror_read)

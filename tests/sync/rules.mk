# What the tests of <shm/sync.h> need beyond tests/support.

$(BUILD)/tests/test_threads_histories $(BUILD)/tests/test_mutex_kills: \
		$(call objects,tests/sync/history.c)
$(BUILD)/tests/test_mutex_kills: $(call objects,tests/crash/accounting.c)
# With -z now, no worker spends its short life in the dynamic linker.
$(BUILD)/tests/test_mutex_kills: TEST_LDLIBS += -Wl,-z,now
$(BUILD)/tests/test_cond: TEST_LDLIBS += $(call wrap,futex_wake_one)
$(BUILD)/tests/test_tx_costs: TEST_LDLIBS += $(call wrap,mutex_cursor_next mutex_log_each \
	pagealloc_any_free)
$(BUILD)/tests/test_tx_marks: TEST_LDLIBS += $(call wrap,mutex_cursor_next mutex_audit_vouch)
$(BUILD)/tests/test_check_mutexes: $(call objects,tests/shmstat/damage.c)
$(BUILD)/tests/test_planted_sync_bugs: TEST_LDLIBS += $(call wrap,mutex_recover alloc_attempt_with \
	mutex_cursor_next mutex_logs_each_collected mutex_log_take_over region_span_free \
	mutex_audit_vouch)

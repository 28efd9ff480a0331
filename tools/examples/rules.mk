# The examples, built as a user would: on the public header and the shared library alone.

EXAMPLES := $(addprefix $(BUILD)/examples/,index-build index-query pipeline table)
WORD_INDEX := tools/examples/wordindex/index.c tools/examples/wordindex/index.h

$(BUILD)/examples/index-build: tools/examples/wordindex/build.c $(WORD_INDEX)
$(BUILD)/examples/index-query: tools/examples/wordindex/query.c $(WORD_INDEX)
$(BUILD)/examples/pipeline: tools/examples/pipeline.c
$(BUILD)/examples/table: tools/examples/table.c

$(EXAMPLES): include/shm/shm.h $(LIB_SHARED)
	@mkdir -p $(@D)
	$(CC) -Iinclude $(WARNINGS) $(SANITIZE_FLAGS) $(CFLAGS) $(filter %.c,$^) $(LDFLAGS) \
		-L$(BUILD)/lib -Wl,-rpath,'$$ORIGIN/../lib' -lshm -o $@

# make demo [DIR=directory] [WORDS="word..."]. The shell reads DIR from the environment, where
# quotes and spaces in it do no harm.
.PHONY: examples demo
examples: $(EXAMPLES)
demo: all examples
	@PATH="$(abspath $(BUILD))/bin:$(abspath $(BUILD))/examples:$$PATH" \
		shmd -- tools/examples/wordindex/demo "$${DIR:-/usr/include}" $$WORDS

# The library: shared, static, and an archive with the internals visible for commands and tests.

LIB_FOLDERS := libshm/os libshm/heap libshm/heap/* libshm/wire libshm/client/* libshm/sync libshm/map libshm/channel
LIB_OBJECTS := $(call objects_in,$(LIB_FOLDERS))
LIB_EXPORTS := libshm/libshm.map
SONAME := libshm.so.1
LIB_SHARED := $(BUILD)/lib/libshm.so
LIB_STATIC := $(BUILD)/lib/libshm.a
LIB_INTERNAL := $(BUILD)/obj/libshm-internal.a

all: $(LIB_SHARED) $(LIB_STATIC)

# xxHash is used as a header only. musl-gcc does not look where the system keeps it.
%/libshm/heap/map/key.o: ALL_CPPFLAGS += \
	$(addprefix -idirafter ,$(shell $(PKG_CONFIG) --variable=includedir libxxhash 2>/dev/null))

# nodelete: thread destructors and fork handlers must outlive a dlclose.
LIB_LDFLAGS := -Wl,-z,nodelete,-z,now,-Bsymbolic-functions

$(BUILD)/lib/$(SONAME): $(LIB_OBJECTS) $(LIB_EXPORTS)
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -shared $(LIB_LDFLAGS) \
		-Wl,-soname,$(SONAME),--version-script=$(LIB_EXPORTS) $(LIB_OBJECTS) -o $@

$(LIB_SHARED): $(BUILD)/lib/$(SONAME)
	ln -sf $(SONAME) $@

$(LIB_STATIC): $(LIB_OBJECTS) tools/packaging/merge-objects
	@mkdir -p $(@D)
	tools/packaging/merge-objects $(BUILD)/obj/libshm.o '$(OBJCOPY)' $(CC) $(ALL_CFLAGS) \
		$(filter -fuse-ld=% --ld-path=%,$(LDFLAGS)) $(LIB_OBJECTS)
	rm -f $@ && $(AR) rcs $@ $(BUILD)/obj/libshm.o

$(LIB_INTERNAL): $(LIB_OBJECTS)
	rm -f $@ && $(AR) rcs $@ $^

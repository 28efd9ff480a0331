# The library: shared, static, and an archive with the internals visible for commands and tests.

LIB_FOLDERS := os heap wire client/* sync map
LIB_OBJECTS := $(call objects,$(wildcard $(LIB_FOLDERS:%=libshm/%/*.c)))
SONAME := libshm.so.1
LIB_SHARED := $(BUILD)/lib/libshm.so
LIB_STATIC := $(BUILD)/lib/libshm.a
LIB_INTERNAL := $(BUILD)/obj/libshm-internal.a

all: $(LIB_SHARED) $(LIB_STATIC)

# xxHash is used as a header only. musl-gcc does not look where the system keeps it.
%/libshm/map/key.o: ALL_CPPFLAGS += \
	$(addprefix -idirafter ,$(shell $(PKG_CONFIG) --variable=includedir libxxhash 2>/dev/null))

# nodelete: thread destructors and fork handlers must outlive a dlclose.
$(BUILD)/lib/$(SONAME): $(LIB_OBJECTS) libshm/libshm.map
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -shared -Wl,-soname,$(SONAME),-z,nodelete,-z,now \
		-Wl,-Bsymbolic-functions,--version-script=libshm/libshm.map $(LIB_OBJECTS) -o $@

$(LIB_SHARED): $(BUILD)/lib/$(SONAME)
	ln -sf $(SONAME) $@

# One object with its internals made local, so that they cannot clash with a program's names.
$(LIB_STATIC): $(LIB_OBJECTS)
	@mkdir -p $(@D)
	$(CC) -r -nostdlib $^ -o $(BUILD)/obj/libshm.o
	$(OBJCOPY) --localize-hidden $(BUILD)/obj/libshm.o
	rm -f $@ && $(AR) rcs $@ $(BUILD)/obj/libshm.o

$(LIB_INTERNAL): $(LIB_OBJECTS)
	rm -f $@ && $(AR) rcs $@ $^

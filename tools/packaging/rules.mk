# Installing, and the Debian package. docs/install.md describes the variables.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
UNITDIR ?= $(PREFIX)/lib/systemd/system

# The library knows where shmd will be installed, so it is rebuilt when BINDIR changes.
$(call objects,libshm/client/handle/spawn.c): ALL_CPPFLAGS += -DSHM_BINDIR='"$(BINDIR)"'
$(call objects,libshm/client/handle/spawn.c): $(BUILD)/obj/bindir
$(BUILD)/obj/bindir: always
	@mkdir -p $(@D)
	@echo '$(BINDIR)' | cmp -s - $@ || echo '$(BINDIR)' >$@

INSTALL_SETTINGS = $(foreach name,BUILD VERSION SONAME DESTDIR PREFIX BINDIR LIBDIR INCLUDEDIR \
	DATADIR MANDIR UNITDIR,$(name)='$($(name))')

.PHONY: always install uninstall deb
install: all
install uninstall:
	@$(INSTALL_SETTINGS) tools/packaging/install-files $@

deb:
	@MAKE='$(MAKE)' tools/packaging/build-deb $(BUILD) $(VERSION)

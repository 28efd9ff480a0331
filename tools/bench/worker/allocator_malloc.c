/* A private allocator under test: whichever library provides malloc. */
#include "allocator.h"

#include <dlfcn.h>
#include <errno.h>
#include <string.h>

const bool allocator_is_shared = false;

/* A program called worker-NAME must be served by NAME's library, whatever is preloaded. */
void allocator_open(void)
{
    const char *dash = strrchr(program_invocation_short_name, '-');
    const char *name = dash ? dash + 1 : "glibc";
    Dl_info library;
    if (!dladdr(dlsym(RTLD_DEFAULT, "malloc"), &library))
        fail("cannot tell which library provides malloc");
    if (!strstr(library.dli_fname, strcmp(name, "glibc") == 0 ? "libc.so" : name))
        fail("malloc comes from %s, not from %s; unset LD_PRELOAD", library.dli_fname, name);
}

void allocator_close(void) {}

uint64_t allocator_shared_bytes(void)
{
    return 0;
}

const char *allocator_error(void)
{
    return strerror(errno);
}

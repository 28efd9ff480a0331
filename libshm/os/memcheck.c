/* Requests to memcheck. */
#include "os/memcheck.h"

#if __has_include(<valgrind/memcheck.h>) && !defined(NVALGRIND)
#include <valgrind/memcheck.h>
#define ASK(request, first, second, third)                                                         \
    VALGRIND_DO_CLIENT_REQUEST_EXPR(0, VG_USERREQ__##request, first, second, third, 0, 0)
#else
#define ASK(request, first, second, third) ((void)(first), (void)(second), (void)(third), 0U)
#endif

bool memcheck_is_running(void)
{
    char byte = 0, validity = 0;
    return ASK(GET_VBITS, &byte, &validity, 1) == 1;
}

void memcheck_forbid(const void *address, size_t bytes)
{
    (void)ASK(MAKE_MEM_NOACCESS, address, bytes, 0);
}

void memcheck_allow(const void *address, size_t bytes)
{
    (void)ASK(MAKE_MEM_DEFINED, address, bytes, 0);
}

size_t memcheck_describe(const void *address, size_t bytes, const char *what)
{
    return ASK(CREATE_BLOCK, address, bytes, what);
}

void memcheck_forget(size_t description)
{
    (void)ASK(DISCARD, 0, description, 0);
}

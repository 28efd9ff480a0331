/* Requests to Valgrind's memcheck. They do nothing in a process that runs without it, and in a
 * library that was built without its header. */
#ifndef SHM_OS_MEMCHECK_H
#define SHM_OS_MEMCHECK_H

#include <stdbool.h>
#include <stddef.h>

/* False under Valgrind's other tools. */
bool memcheck_is_running(void);

/* Makes any access to a range an error, and undoes that. Allowed bytes count as initialised. */
void memcheck_forbid(const void *address, size_t bytes);
void memcheck_allow(const void *address, size_t bytes);

/* Makes memcheck's reports about a range include `what` and the current stack. The result is for
 * memcheck_forget, which ends that. */
size_t memcheck_describe(const void *address, size_t bytes, const char *what);
void memcheck_forget(size_t description);

#endif

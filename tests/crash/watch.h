/* Noticing that a file has changed, cheaply enough to ask after every instruction. */
#ifndef TESTS_CRASH_WATCH_H
#define TESTS_CRASH_WATCH_H

#include <stdbool.h>

/* `base` is a mapping of the whole of the sparse file `fd`. */
void watch_begin(int fd, const char *base);

/* Whether the contents differ from what they were at the last call. */
bool watch_has_changed(void);

#endif

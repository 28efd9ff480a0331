/* Tells printable text from control characters and invalid UTF-8, which are unsafe to send to a
 * terminal. */
#ifndef SHM_OS_UTF8_H
#define SHM_OS_UTF8_H

#include <stddef.h>

/* The length in bytes of the character at `text`, of which `length` (at least 1) bytes may be read.
 * 0 if it is invalid UTF-8 or a control character. */
size_t utf8_printable_width(const char *text, size_t length);

#endif

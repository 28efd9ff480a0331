/* This thread's latest failure. */
#include "os/error.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "os/utf8.h"

/* The message is thread-local, and all of the library's thread-local data must fit in the few
 * hundred bytes that glibc reserves for libraries loaded by dlopen. */
enum { SENTENCE_BYTES = 400 };

static _Thread_local char sentence[SENTENCE_BYTES];

static void keep_printable(const char *text)
{
    size_t length = strlen(text);
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        size_t width = utf8_printable_width(text + at, length - at);
        if (width == 0) {
            sentence[kept++] = '?';
            at++;
        }
        for (; width > 0; width--)
            sentence[kept++] = text[at++];
    }
    sentence[kept] = '\0';
}

int error_set(int code, const char *format, ...)
{
    char text[SENTENCE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    keep_printable(text);
    errno = code;
    return -1;
}

/* glibc has a strerror_r of its own, and musl has that of POSIX. */
static const char *describe(int code, char *buffer, size_t bytes)
{
#ifdef __GLIBC__
    return strerror_r(code, buffer, bytes);
#else
    return strerror_r(code, buffer, bytes) == 0 ? buffer : "unknown error";
#endif
}

int error_from_errno(const char *format, ...)
{
    int code = errno;
    char text[SENTENCE_BYTES];
    char description[64];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return error_set(code, "%s: %s", text, describe(code, description, sizeof description));
}

const char *error_text(void)
{
    return sentence[0] ? sentence : "no libshm call has failed in this thread";
}

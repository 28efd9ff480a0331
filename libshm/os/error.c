/* This thread's latest failure. */
#include "os/error.h"

#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "os/utf8.h"

static _Thread_local char sentence[SENTENCE_BYTES];

static _Thread_local int shortage;

static void keep_printable(const char *text)
{
    size_t length = strlen(text);
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        bool is_plain = text[at] >= ' ' && text[at] <= '~';
        size_t width = is_plain ? 1 : utf8_printable_width(text + at, length - at);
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
    shortage = 0;
    errno = code;
    return -1;
}

int error_set_plain(int code, const char *text)
{
    memcpy(sentence, text, strlen(text) + 1);
    shortage = 0;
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

void error_set_shortage(int cause)
{
    shortage = cause;
}

int error_shortage(void)
{
    return shortage;
}

const char *error_text(void)
{
    return sentence[0] ? sentence : "no libshm call has failed in this thread";
}

void error_save(struct saved_error *saved)
{
    saved->code = errno;
    saved->shortage = shortage;
    memcpy(saved->sentence, sentence, sizeof sentence);
}

void error_restore(const struct saved_error *saved)
{
    errno = saved->code;
    shortage = saved->shortage;
    memcpy(sentence, saved->sentence, sizeof sentence);
}

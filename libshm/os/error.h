/* This thread's latest failure: errno, and a sentence that gives the cause and what to do about
 * it. */
#ifndef SHM_OS_ERROR_H
#define SHM_OS_ERROR_H

/* Sets errno and the sentence, and returns -1. The arguments may include error_text(). Control
 * characters and invalid UTF-8 become '?', so the sentence is safe to print. */
__attribute__((cold, format(printf, 2, 3))) int error_set(int code, const char *format, ...);

/* As error_set with the current errno, whose description is appended after a colon. */
__attribute__((cold, format(printf, 1, 2))) int error_from_errno(const char *format, ...);

const char *error_text(void);

#endif

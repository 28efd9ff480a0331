/* This thread's latest failure: errno, and a sentence that gives the cause and what to do about
 * it. */
#ifndef SHM_OS_ERROR_H
#define SHM_OS_ERROR_H

/* The message is thread-local, and all of the library's thread-local data must fit in the few
 * hundred bytes that glibc reserves for libraries loaded by dlopen. */
enum { SENTENCE_BYTES = 400 };

/* Sets errno and the sentence, and returns -1. The arguments may include error_text(). Control
 * characters and invalid UTF-8 become '?', so the sentence is safe to print. */
__attribute__((cold, format(printf, 2, 3))) int error_set(int code, const char *format, ...);

/* The same for a short constant in ASCII, and far quicker: for a failure that is a usual answer. */
int error_set_plain(int code, const char *text);

/* As error_set with the current errno, whose description is appended after a colon. */
__attribute__((cold, format(printf, 1, 2))) int error_from_errno(const char *format, ...);

/* Adds an enum shm_shortage to the error that was just set. Setting an error resets it to none. */
void error_set_shortage(int cause);
int error_shortage(void);

const char *error_text(void);

/* For a step that may fail within a call that may still succeed. */
struct saved_error {
    int code, shortage;
    char sentence[SENTENCE_BYTES];
};

void error_save(struct saved_error *saved);
void error_restore(const struct saved_error *saved);

#endif

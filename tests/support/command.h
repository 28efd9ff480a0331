/* Running shell commands. The built ones come first on the PATH. */
#ifndef TESTS_SUPPORT_COMMAND_H
#define TESTS_SUPPORT_COMMAND_H

#include <sys/types.h>

/* The strings last as long as the test. */
struct outcome {
    int status; /* the exit status, or 128 plus the signal */
    const char *out;
    const char *err;
};

/* Runs a line of sh, with no input, and waits for it. */
__attribute__((format(printf, 1, 2))) struct outcome run(const char *format, ...);

/* As run, but it must exit with 0. Gives its standard output. */
__attribute__((format(printf, 1, 2))) const char *run_ok(const char *format, ...);

/* Starts a simple command in the background and gives its pid. Its output goes to `log_path`. */
pid_t run_in_background(const char *command, const char *log_path);

/* The contents of a text file, which last as long as the test. */
const char *file_text(const char *path);

#endif

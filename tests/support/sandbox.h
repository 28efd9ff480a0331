/* Where a test's files and compilers are. */
#ifndef TESTS_SUPPORT_SANDBOX_H
#define TESTS_SUPPORT_SANDBOX_H

/* The build passes its compilers and its sanitizer, which a program must share with the library. */
#ifndef USER_CC
#define USER_CC "cc"
#define USER_CXX "c++"
#endif

/* Absolute paths of the build's output and of the checkout. */
const char *build_dir(void);
const char *source_dir(void);

/* This test's private directory, which is also $SHM_RUNTIME_DIR. Its path is short enough for
 * sockets, and other users can reach it once the test changes its mode. */
const char *runtime_dir(void);

/* Formats a string that lasts as long as the test. */
__attribute__((format(printf, 1, 2))) char *text_of(const char *format, ...);

/* For the runner: make the program's directory, give a test one inside it, and remove them all. */
void sandbox_create(void);
void sandbox_enter(void);
void sandbox_remove(void);

#endif

/* Waiting for a condition, never for a guessed length of time. */
#ifndef TESTS_SUPPORT_WAIT_H
#define TESTS_SUPPORT_WAIT_H

#include <stdint.h>

/* Long enough that only a fault reaches it, also on a loaded machine. */
enum { PATIENCE_MS = 60000 };

/* Polls `condition`, and fails the test if it is still false after `limit_ms`. */
#define WAIT_UNTIL_WITHIN(limit_ms, condition)                                                     \
    for (int64_t started_ = now_ms(); !(condition);)                                               \
    wait_a_little(__FILE__, __LINE__, #condition, now_ms() - started_, limit_ms)
#define WAIT_UNTIL(condition) WAIT_UNTIL_WITHIN(PATIENCE_MS, condition)

int64_t now_ms(void);
void sleep_ms(int64_t duration);
void wait_a_little(const char *file, int line, const char *condition, int64_t waited_ms,
                   int64_t limit_ms);

#endif

/* Assertions that cost nothing when they hold. Unlike Check's, which write to a file each time,
 * they suit hot loops, threads, and children that closed their descriptors. A failure in any
 * descendant fails the test. */
#ifndef TESTS_SUPPORT_REQUIRE_H
#define TESTS_SUPPORT_REQUIRE_H

#include <errno.h>
#include <shm/shm.h>
#include <stdint.h>

#define fail_test(...) require_failed(__FILE__, __LINE__, __VA_ARGS__)
#define require_msg(condition, ...) ((condition) ? (void)0 : fail_test(__VA_ARGS__))
#define require(condition) require_msg(condition, "not true: %s", #condition)

#define require_compare(left, op, right)                                                           \
    do {                                                                                           \
        int64_t left_ = (int64_t)(left);                                                           \
        int64_t right_ = (int64_t)(right);                                                         \
        require_msg(left_ op right_, "not true: %s %s %s (%lld and %lld)", #left, #op, #right,     \
                    (long long)left_, (long long)right_);                                          \
    } while (0)
#define require_eq(left, right) require_compare(left, ==, right)
#define require_le(left, right) require_compare(left, <=, right)

/* A call returns 0. */
#define require_ok(call) require_succeeded(__FILE__, __LINE__, #call, (call) == 0)

/* A call returns a reference, which is the value of this expression. */
#define require_ref(call) require_nonnull(__FILE__, __LINE__, #call, (call))

/* A call of the library returns `failure` (0, NULL or -1) and sets errno to `code`. */
#define require_error(call, failure, code)                                                         \
    (errno = 0, require_refused(__FILE__, __LINE__, #call, (call) == (failure), code))

#define require_contains(text, part) require_substring(__FILE__, __LINE__, text, part)

__attribute__((noreturn, format(printf, 3, 4))) void require_failed(const char *file, int line,
                                                                    const char *format, ...);
void require_succeeded(const char *file, int line, const char *call, int succeeded);
shm_ref require_nonnull(const char *file, int line, const char *call, shm_ref ref);
void require_refused(const char *file, int line, const char *call, int refused, int code);
void require_substring(const char *file, int line, const char *text, const char *part);

/* Makes the calling process the one that reports failures. */
void require_begin(void);

/* Fails if a descendant has. */
void require_no_child_failed(void);

#endif

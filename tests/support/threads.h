/* Threads whose creation and joining must succeed. */
#ifndef TESTS_SUPPORT_THREADS_H
#define TESTS_SUPPORT_THREADS_H

#include "tests/support/require.h"

#include <pthread.h>

static inline pthread_t thread_start(void *(*body)(void *), void *argument)
{
    pthread_t thread;
    require_eq(pthread_create(&thread, NULL, body, argument), 0);
    return thread;
}

static inline void *thread_join(pthread_t thread)
{
    void *result;
    require_eq(pthread_join(thread, &result), 0);
    return result;
}

#endif

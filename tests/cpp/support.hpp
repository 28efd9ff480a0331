/* The C tests' support, for C++. */
#ifndef TESTS_CPP_SUPPORT_HPP
#define TESTS_CPP_SUPPORT_HPP

#include <check.h>
#undef fail /* a macro of Check that breaks iostreams */

#include <shm/shm.hpp>

extern "C" {
#include "tests/support/support.h"
}

inline shm::heap start_heap()
{
    shmd_start(nullptr, "--limit 64M");
    return shm::heap::attach();
}

inline uint64_t live_objects(const shm::heap &heap)
{
    heap.collect();
    return heap.stats().live_objects;
}

/* Whether `action` throws shm::error with this code. */
template <class Action>
bool fails_with(std::errc code, Action action)
{
    try {
        action();
    } catch (const shm::error &error) {
        return error.code() == code;
    }
    return false;
}

template <class Exception, class Action>
bool throws(Action action)
{
    try {
        action();
    } catch (const Exception &) {
        return true;
    }
    return false;
}

/* RUN_TESTS without C's compound literal. */
template <class... Tests>
int run_all(const char *name, Tests... tests)
{
    const TTest *const list[] = {tests..., nullptr};
    return run_tests(name, list);
}

#endif

/* Puts a call of `interrupt_maybe` before every atomic operation of a file that is compiled with
 * -DHOOK_ATOMICS and an -include of this one. The released objects are not.
 *
 * It redefines the compilers' builtins, of which <stdatomic.h> is made. A macro is not expanded
 * within itself, so each one ends in the real builtin. */
#ifndef TESTS_VICTIMS_HOOK_H
#define TESTS_VICTIMS_HOOK_H

/* A place is a line of the source that has an atomic operation. */
struct hooked_place {
    const char *file;
    int line;
    struct place_tally *tally; /* found at the first call */
};

/* May stop or kill the caller. It leaves errno alone. */
void interrupt_maybe(struct hooked_place *place);

#define HOOKED(operation)                                                                          \
    (__extension__({                                                                               \
         static struct hooked_place place_ = {__FILE__, __LINE__, 0};                              \
         interrupt_maybe(&place_);                                                                 \
     }),                                                                                           \
     operation)

#ifdef HOOK_ATOMICS
#define __atomic_load_n(...) HOOKED(__atomic_load_n(__VA_ARGS__))
#define __atomic_store_n(...) HOOKED(__atomic_store_n(__VA_ARGS__))

#ifdef __clang__
#define __c11_atomic_load(...) HOOKED(__c11_atomic_load(__VA_ARGS__))
#define __c11_atomic_store(...) HOOKED(__c11_atomic_store(__VA_ARGS__))
#define __c11_atomic_exchange(...) HOOKED(__c11_atomic_exchange(__VA_ARGS__))
#define __c11_atomic_compare_exchange_strong(...)                                                  \
    HOOKED(__c11_atomic_compare_exchange_strong(__VA_ARGS__))
#define __c11_atomic_compare_exchange_weak(...)                                                    \
    HOOKED(__c11_atomic_compare_exchange_weak(__VA_ARGS__))
#define __c11_atomic_fetch_add(...) HOOKED(__c11_atomic_fetch_add(__VA_ARGS__))
#define __c11_atomic_fetch_sub(...) HOOKED(__c11_atomic_fetch_sub(__VA_ARGS__))
#define __c11_atomic_fetch_and(...) HOOKED(__c11_atomic_fetch_and(__VA_ARGS__))
#define __c11_atomic_fetch_or(...) HOOKED(__c11_atomic_fetch_or(__VA_ARGS__))
#define __c11_atomic_fetch_xor(...) HOOKED(__c11_atomic_fetch_xor(__VA_ARGS__))
#else
#define __atomic_load(...) HOOKED(__atomic_load(__VA_ARGS__))
#define __atomic_store(...) HOOKED(__atomic_store(__VA_ARGS__))
#define __atomic_exchange(...) HOOKED(__atomic_exchange(__VA_ARGS__))
#define __atomic_compare_exchange(...) HOOKED(__atomic_compare_exchange(__VA_ARGS__))
#define __atomic_fetch_add(...) HOOKED(__atomic_fetch_add(__VA_ARGS__))
#define __atomic_fetch_sub(...) HOOKED(__atomic_fetch_sub(__VA_ARGS__))
#define __atomic_fetch_and(...) HOOKED(__atomic_fetch_and(__VA_ARGS__))
#define __atomic_fetch_or(...) HOOKED(__atomic_fetch_or(__VA_ARGS__))
#define __atomic_fetch_xor(...) HOOKED(__atomic_fetch_xor(__VA_ARGS__))
#endif
#endif

#endif

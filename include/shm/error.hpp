/* The exceptions of <shm/shm.hpp>. what() is the sentence of shm_last_error(). */
#ifndef SHM_ERROR_HPP
#define SHM_ERROR_HPP

#include <shm/shm.h>

#include <cerrno>
#include <new>
#include <stdexcept>
#include <string>
#include <system_error>

namespace shm
{

/* Any failure but a full heap. code() compares equal to the std::errc of the C call's errno. */
class error : public std::system_error
{
public:
    error(int code, const std::string &text)
        : std::system_error(code, std::generic_category()), text_(text)
    {
    }

    const char *what() const noexcept override { return text_.what(); }

private:
    std::runtime_error text_; /* unlike a string, it is copied without throwing */
};

/* The heap is at its limit. */
class bad_alloc : public std::bad_alloc
{
public:
    explicit bad_alloc(const char *text, shm_shortage cause = SHM_SHORTAGE_FULL)
        /* NOLINTNEXTLINE(bugprone-throw-keyword-missing): the member only stores the text */
        : text_(text), shortage_(cause)
    {
    }

    const char *what() const noexcept override { return text_.what(); }

    /* Whether the heap was full, or what could be freed was out of reach. */
    shm_shortage shortage() const noexcept { return shortage_; }

private:
    std::runtime_error text_;
    shm_shortage shortage_;
};

namespace detail
{

/* Out of line, so that its callers stay small enough to be inlined themselves. */
[[noreturn, gnu::noinline]] inline void throw_last_error()
{
    const int code = errno;
    if (code == ENOMEM)
        throw bad_alloc(shm_last_error(), shm_last_shortage());
    throw error(code, shm_last_error());
}

/* For calls that fail with 0 or NULL. */
template <class Result>
Result non_null(Result result)
{
    if (!result)
        throw_last_error();
    return result;
}

/* For calls that fail with -1. */
inline void check(int status)
{
    if (status != 0)
        throw_last_error();
}

/* For calls with one failure that is an answer: false if errno is `refusal`. */
inline bool unless_refused(bool succeeded, int refusal)
{
    if (!succeeded && errno != refusal)
        throw_last_error();
    return succeeded;
}

/* C would cut a name short at a NUL, and so use another name. */
inline const char *c_name(const std::string &name)
{
    if (name.find('\0') != std::string::npos)
        throw error(EINVAL, "a name cannot contain a NUL byte");
    return name.c_str();
}

} // namespace detail
} // namespace shm

#endif

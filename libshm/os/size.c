/* Sizes as people write them. Integer arithmetic only, so the locale plays no part. */
#include "os/size.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "os/error.h"

enum { UNIT_SHIFT = 10, UNIT = 1 << UNIT_SHIFT, DECIMAL = 10, MAX_FRACTION_DIGITS = 18 };

static const char digits[] = "0123456789";
static const char prefixes[] = "KMGTPE";

/* The unit's power of two, or -1 if `unit` is not one. */
static int unit_shift(const char *unit)
{
    if (!*unit || strcasecmp(unit, "B") == 0)
        return 0;
    const char *rest = unit + 1;
    if (*rest && strcasecmp(rest, "B") != 0 && strcasecmp(rest, "iB") != 0 &&
        strcasecmp(rest, "i") != 0)
        return -1;
    for (int i = 0; prefixes[i]; i++)
        if (*unit == prefixes[i] || *unit == prefixes[i] - 'A' + 'a')
            return (i + 1) * UNIT_SHIFT;
    return -1;
}

static bool read_digits(const char *text, size_t count, uint64_t *value)
{
    *value = 0;
    for (size_t i = 0; i < count; i++)
        if (__builtin_mul_overflow(*value, DECIMAL, value) ||
            __builtin_add_overflow(*value, text[i] - '0', value))
            return false;
    return true;
}

/* The whole bytes in 0.DIGITS of a unit. */
static uint64_t fraction_bytes(const char *text, size_t count, int shift)
{
    uint64_t bytes = 0;
    for (size_t i = count < MAX_FRACTION_DIGITS ? count : MAX_FRACTION_DIGITS; i > 0; i--)
        bytes = (bytes + ((uint64_t)(text[i - 1] - '0') << shift)) / DECIMAL;
    return bytes;
}

int size_parse(const char *text, uint64_t *bytes)
{
    size_t whole_digits = strspn(text, digits);
    const char *fraction = text + whole_digits + (text[whole_digits] == '.');
    size_t fraction_digits = strspn(fraction, digits);
    const char *unit = fraction + fraction_digits;
    int shift = unit_shift(unit + (unit[0] == ' ' && unit[1]));
    if (whole_digits + fraction_digits == 0 || shift < 0 || (shift == 0 && fraction_digits > 0))
        return error_set(EINVAL, "'%.40s' is not a size; write one such as 512M, 1.5GiB or 2g",
                         text);
    uint64_t whole = 0;
    if (!read_digits(text, whole_digits, &whole) || whole > UINT64_MAX >> shift)
        return error_set(ERANGE, "the size '%.40s' is too large; write one such as 512M or 2G",
                         text);
    *bytes = (whole << shift) + fraction_bytes(fraction, fraction_digits, shift);
    return 0;
}

static unsigned rounded_tenths(uint64_t bytes, int shift)
{
    uint64_t units_by_1024 = bytes >> (shift - UNIT_SHIFT);
    return (unsigned)((units_by_1024 * DECIMAL + UNIT / 2) >> UNIT_SHIFT);
}

struct size_text size_format(uint64_t bytes)
{
    struct size_text size;
    if (bytes < UNIT) {
        (void)snprintf(size.text, sizeof size.text, "%u B", (unsigned)bytes);
        return size;
    }
    int shift = UNIT_SHIFT;
    while (bytes >> shift >= UNIT || rounded_tenths(bytes, shift) >= UNIT * DECIMAL)
        shift += UNIT_SHIFT;
    unsigned tenths = rounded_tenths(bytes, shift);
    char prefix = prefixes[shift / UNIT_SHIFT - 1];
    if (tenths % DECIMAL == 0)
        (void)snprintf(size.text, sizeof size.text, "%u %ciB", tenths / DECIMAL, prefix);
    else
        (void)snprintf(size.text, sizeof size.text, "%u.%u %ciB", tenths / DECIMAL,
                       tenths % DECIMAL, prefix);
    return size;
}

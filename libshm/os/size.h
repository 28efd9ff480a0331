/* Sizes as people write them. Every unit is a power of 1024. */
#ifndef SHM_OS_SIZE_H
#define SHM_OS_SIZE_H

#include <stdint.h>

struct size_text {
    char text[16];
};

/* Reads "4096", "512M", "512 MB", "1.5GiB" or "2g". EINVAL for anything else, ERANGE past 2^64. */
int size_parse(const char *text, uint64_t *bytes);

/* "512 B", "1.5 GiB", "256 MiB". Use it as an argument: printf("%s", size_format(n).text). */
struct size_text size_format(uint64_t bytes);

#endif

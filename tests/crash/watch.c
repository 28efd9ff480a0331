/* Keeps a copy of the parts of the file that are not holes. A hole that fills or opens counts as a
 * change. */
#include "tests/crash/watch.h"

#include "tests/support/support.h"

#include <sys/stat.h>

enum { MAX_EXTENTS = 256 };

static struct {
    int fd;
    const char *base;
    blkcnt_t blocks;
    size_t count;
    struct extent {
        off_t offset;
        size_t bytes;
        char *copy;
    } extents[MAX_EXTENTS];
} watched;

void watch_begin(int fd, const char *base)
{
    watched.fd = fd;
    watched.base = base;
}

static void copy_extents(void)
{
    watched.count = 0;
    for (off_t start, end = 0; (start = lseek(watched.fd, end, SEEK_DATA)) >= 0;) {
        require(watched.count < MAX_EXTENTS);
        struct extent *extent = &watched.extents[watched.count++];
        end = lseek(watched.fd, start, SEEK_HOLE);
        free(extent->copy);
        *extent = (struct extent){start, (size_t)(end - start), malloc((size_t)(end - start))};
        require(extent->copy);
        memcpy(extent->copy, watched.base + start, extent->bytes);
    }
}

bool watch_has_changed(void)
{
    struct stat file;
    require_ok(fstat(watched.fd, &file));
    if (file.st_blocks != watched.blocks) {
        watched.blocks = file.st_blocks;
        copy_extents();
        return true;
    }
    bool changed = false;
    for (struct extent *extent = watched.extents; extent < watched.extents + watched.count;
         extent++) {
        if (memcmp(extent->copy, watched.base + extent->offset, extent->bytes) != 0) {
            memcpy(extent->copy, watched.base + extent->offset, extent->bytes);
            changed = true;
        }
    }
    return changed;
}

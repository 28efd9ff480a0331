/* The clients file. A client locks one byte of it, whose offset is its `enum client_kind`. */
#include "command/clients_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/base/heap.h"
#include "os/error.h"
#include "os/procfd.h"

/* The mark lies after the longest record, where earlier releases do not look. */
#define INCOMPLETE_OFFSET ((off_t)sizeof(struct recorded_heap))

static int open_locked(int file, off_t byte)
{
    int description = procfd_reopen(file, O_RDONLY);
    struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
    if (description < 0 || fcntl(description, F_OFD_SETLK, &lock) == 0)
        return description;
    close(description);
    return error_from_errno("cannot lock the clients file");
}

/* A write lock does not count: it is that of a shmd that is removing an unused file. */
static bool is_locked(int file, off_t byte)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
    return fcntl(file, F_OFD_GETLK, &lock) < 0 || lock.l_type == F_RDLCK;
}

int clients_file_grant(int file, enum client_kind kind)
{
    return open_locked(file, kind);
}

bool clients_file_keeps_locks(int file)
{
    int description = open_locked(file, CLIENTS_FILE_PROBE_BYTE);
    if (description < 0)
        return false;
    void *mapping = mmap(NULL, 1, PROT_NONE, MAP_SHARED, description, 0);
    close(description);
    if (mapping == MAP_FAILED)
        return false;
    bool kept = is_locked(file, CLIENTS_FILE_PROBE_BYTE);
    munmap(mapping, 1);
    return kept;
}

bool clients_file_has(int file, enum client_kind kind)
{
    return is_locked(file, kind);
}

bool clients_file_has_anyone(int file)
{
    return clients_file_has(file, CLIENT_WRITER) || clients_file_has(file, CLIENT_READER);
}

void clients_file_read(int file, struct recorded_heap *record)
{
    memset(record, 0, sizeof *record);
    if (pread(file, record, sizeof *record - 1, 0) <= (ssize_t)offsetof(typeof(*record), backing))
        memset(record, 0, sizeof *record);
}

int clients_file_write(int file, const struct recorded_heap *record)
{
    size_t length = offsetof(struct recorded_heap, backing) + strlen(record->backing) + 1;
    if (pwrite(file, record, length, 0) != (ssize_t)length)
        return error_from_errno("cannot write the clients file in the runtime directory");
    return 0;
}

void clients_file_set_incomplete(int file, bool incomplete)
{
    if (incomplete != clients_file_is_incomplete(file))
        (void)!pwrite(file, &(char){(char)incomplete}, 1, INCOMPLETE_OFFSET);
}

bool clients_file_is_incomplete(int file)
{
    char mark = 0;
    return pread(file, &mark, 1, INCOMPLETE_OFFSET) == 1 && mark;
}

bool is_recorded_heap(int fd, void *context)
{
    const struct recorded_heap *record = context;
    struct stat file;
    struct identity identity;
    if (fstat(fd, &file) < 0 || file.st_dev != record->device || file.st_ino != record->inode)
        return false;
    return heap_identify(fd, &identity) < 0 ? errno != EINVAL : identity.id == record->heap_id;
}

/* The clients file. A client locks one byte of it, whose offset is its `enum client_kind`. */
#include "command/clients_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/heap.h"
#include "os/error.h"
#include "os/procfd.h"

int clients_file_grant(int file, enum client_kind kind)
{
    int description = procfd_reopen(file, O_RDONLY);
    struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = kind, .l_len = 1};
    if (description < 0 || fcntl(description, F_OFD_SETLK, &lock) == 0)
        return description;
    close(description);
    return error_from_errno("cannot lock the clients file");
}

bool clients_file_has(int file, enum client_kind kind)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = kind, .l_len = 1};
    return fcntl(file, F_OFD_GETLK, &lock) < 0 || lock.l_type != F_UNLCK;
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

bool is_recorded_heap(int fd, void *context)
{
    const struct recorded_heap *record = context;
    struct stat file;
    struct identity identity;
    if (fstat(fd, &file) < 0 || file.st_dev != record->device || file.st_ino != record->inode)
        return false;
    return heap_identify(fd, &identity) < 0 ? errno != EINVAL : identity.id == record->heap_id;
}

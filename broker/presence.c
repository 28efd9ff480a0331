/* The clients file. Each kind of client locks the byte that its kind numbers. */
#include "broker/presence.h"

#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <unistd.h>

#include "os/error.h"
#include "os/procfd.h"

int presence_grant(int file, enum presence_kind kind)
{
    int description = procfd_reopen(file, O_RDONLY);
    struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = kind, .l_len = 1};
    if (description < 0 || fcntl(description, F_OFD_SETLK, &lock) == 0)
        return description;
    close(description);
    return error_from_errno("cannot lock the clients file");
}

bool presence_of(int file, enum presence_kind kind)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = kind, .l_len = 1};
    return fcntl(file, F_OFD_GETLK, &lock) < 0 || lock.l_type != F_UNLCK;
}

bool presence_of_anyone(int file)
{
    return presence_of(file, PRESENCE_WRITER) || presence_of(file, PRESENCE_READER);
}

void presence_read(int file, struct presence_record *record)
{
    memset(record, 0, sizeof *record);
    if (pread(file, record, sizeof *record - 1, 0) <= (ssize_t)offsetof(typeof(*record), backing))
        memset(record, 0, sizeof *record);
}

int presence_write(int file, const struct presence_record *record)
{
    size_t length = offsetof(struct presence_record, backing) + strlen(record->backing) + 1;
    if (pwrite(file, record, length, 0) != (ssize_t)length)
        return error_from_errno("cannot write the clients file in the runtime directory");
    return 0;
}

/* The broker's side of a migration. */
#include "broker/heapfile/old_format.h"

#include <errno.h>
#include <fcntl.h>

#include "command/cli.h"
#include "heap/base/layout.h"
#include "migrate/migrate.h"
#include "migrate/writers.h"
#include "os/error.h"

/* Only a broker admits writers, and this one admits none of the older format. So once they have all
 * gone, none can come back. A new shmd waits for that. After `shmctl restart` the broker fails at
 * once instead, so that the keeper goes back to the program that can serve them. */
int old_format_check(int fd, enum start_reason reason, bool has_writer)
{
    if (!migration_is_needed(fd))
        return 0;
    struct flock lease = {.l_type = F_RDLCK, .l_whence = SEEK_SET};
    has_writer = has_writer || fcntl(fd, F_OFD_GETLK, &lease) < 0 || lease.l_type != F_UNLCK;
    if (reason == START_UPGRADE && old_writers_refuse(fd, has_writer, ADVICE_FOR_RESTART) < 0)
        return -1;
    if (old_writers_refuse(fd, has_writer, "shmd is waiting for them to end") < 0)
        return error_set(EAGAIN, "%s", error_text());
    return migration_check(fd);
}

int old_format_migrate(int fd)
{
    if (!migration_is_needed(fd))
        return 0;
    if (migration_run(fd) < 0)
        return -1;
    cli_say("migrated the heap from format %d to format %d; a read-only client with the older "
            "libshm finds no roots in it until it is started again",
            OLDEST_FORMAT_VERSION, FORMAT_VERSION);
    return 0;
}

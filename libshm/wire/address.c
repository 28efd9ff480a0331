/* Turns a heap's name into the path of its socket. */
#include "wire/address.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "os/error.h"

_Static_assert(ADDRESS_PATH_BYTES == sizeof(((struct sockaddr_un *)0)->sun_path), "sun_path");

static const char *setting(const char *variable)
{
    const char *value = secure_getenv(variable);
    return value && *value ? value : NULL;
}

int path_make_absolute(char absolute[PATH_MAX], const char *path)
{
    size_t used = 0;
    if (path[0] != '/') {
        if (!getcwd(absolute, PATH_MAX))
            return error_from_errno("cannot make '%.100s' an absolute path", path);
        used = strlen(absolute);
        if (used > 1)
            absolute[used++] = '/';
        if (strncmp(path, "./", 2) == 0)
            path += 2;
    }
    size_t length = strlen(path);
    if (used + length >= PATH_MAX)
        return error_set(ENAMETOOLONG, "the path '%.60s...' is too long; use a shorter one", path);
    memcpy(absolute + used, path, length + 1);
    return 0;
}

/* $XDG_RUNTIME_DIR is not used, because a name must mean the same heap in a login, a cron job and
 * a service. */
int address_runtime_directory(char directory[PATH_MAX])
{
    const char *chosen = setting("SHM_RUNTIME_DIR");
    if (chosen)
        return path_make_absolute(directory, chosen);
    (void)snprintf(directory, PATH_MAX, "/tmp/libshm-%u", (unsigned)geteuid());
    return 0;
}

int address_resolve(struct address *address, const char *name)
{
    if (!name)
        name = setting("SHM_HEAP");
    if (!name)
        name = "default";
    if (!*name || name[strlen(name) - 1] == '/')
        return error_set(EINVAL, "'%.100s' names no heap; give a name, or the path of a socket",
                         name);

    char base[PATH_MAX];
    bool is_path = strchr(name, '/') != NULL;
    if ((is_path ? path_make_absolute(base, name) : address_runtime_directory(base)) < 0)
        return -1;
    int length =
        is_path ? snprintf(address->path, sizeof address->path, "%s", base)
                : snprintf(address->path, sizeof address->path, "%s/%s" ADDRESS_SUFFIX, base, name);
    if (length < 0 || length >= ADDRESS_PATH_BYTES)
        return error_set(ENAMETOOLONG,
                         "the socket path '%.60s...' is too long: %d bytes, where Linux allows %d; "
                         "use a shorter heap name or a shorter $SHM_RUNTIME_DIR",
                         address->path, length, ADDRESS_PATH_BYTES - 1);

    int directory_length = (int)(strrchr(address->path, '/') - address->path);
    memcpy(address->directory, address->path, (size_t)length + 1);
    address->directory[directory_length ? directory_length : 1] = '\0';
    (void)snprintf(address->name, sizeof address->name, "%s", name);
    address->implied = !is_path && !setting("SHM_RUNTIME_DIR");
    return 0;
}

int address_stat_directory(const struct address *address, struct stat *status)
{
    if ((address->implied ? lstat : stat)(address->directory, status) < 0)
        return error_from_errno("cannot use the runtime directory %s", address->directory);
    if (!address->implied)
        return 0;
    if (status->st_uid != geteuid())
        return error_set(EACCES,
                         "the runtime directory %s belongs to user %u, not to you; have it "
                         "removed, or set $SHM_RUNTIME_DIR to a directory of your own",
                         address->directory, (unsigned)status->st_uid);
    if (!S_ISDIR(status->st_mode) || (status->st_mode & (S_IWGRP | S_IWOTH)))
        return error_set(EACCES,
                         "%s is not a directory that only you can write to; remove it, or set "
                         "$SHM_RUNTIME_DIR to a directory of your own",
                         address->directory);
    return 0;
}

/* Turns a heap's name into the path of its socket. */
#include "wire/address.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "os/error.h"
#include "os/setting.h"

#define DEFAULT_DIRECTORY "/tmp/libshm-%u"

/* shmd names its other files by adding a suffix of up to 8 bytes to the socket's name. */
enum { MAX_FILE_NAME = NAME_MAX - 8, SHOWN_HEAD = 40 };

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
    (void)snprintf(directory, PATH_MAX, DEFAULT_DIRECTORY, (unsigned)geteuid());
    return 0;
}

static void abbreviate(char shown[ADDRESS_SHOWN_BYTES], const char *path)
{
    size_t length = strlen(path);
    size_t tail = ADDRESS_SHOWN_BYTES - SHOWN_HEAD - sizeof "...";
    if (length < ADDRESS_SHOWN_BYTES)
        memcpy(shown, path, length + 1);
    else
        (void)snprintf(shown, ADDRESS_SHOWN_BYTES, "%.*s...%.*s", SHOWN_HEAD, path, (int)tail,
                       path + length - tail);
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

    char *path = address->path;
    bool is_path = strchr(name, '/') != NULL;
    if ((is_path ? path_make_absolute(path, name) : address_runtime_directory(path)) < 0)
        return -1;
    size_t length = strlen(path);
    if (!is_path)
        length += (size_t)snprintf(path + length, PATH_MAX - length, "/%s" ADDRESS_SUFFIX, name);
    if (length >= PATH_MAX || strlen(address_file_name(address)) > MAX_FILE_NAME)
        return error_set(ENAMETOOLONG,
                         "the socket path '%.60s...' is too long: it may have %d bytes, and its "
                         "last part %d; use a shorter heap name or a shorter $SHM_RUNTIME_DIR",
                         path, PATH_MAX - 1, MAX_FILE_NAME);

    abbreviate(address->shown, path);
    (void)snprintf(address->name, sizeof address->name, "%s",
                   strlen(name) < sizeof address->name ? name : address->shown);
    address->implied = !is_path && !setting("SHM_RUNTIME_DIR");
    return 0;
}

const char *address_file_name(const struct address *address)
{
    return strrchr(address->path, '/') + 1;
}

void address_get_directory(const struct address *address, char directory[PATH_MAX])
{
    int length = (int)(address_file_name(address) - 1 - address->path);
    (void)snprintf(directory, PATH_MAX, "%.*s", length ? length : 1, address->path);
}

bool address_is_in_default_directory(const struct address *address)
{
    char prefix[ADDRESS_SHOWN_BYTES];
    int length = snprintf(prefix, sizeof prefix, DEFAULT_DIRECTORY "/", (unsigned)geteuid());
    return address_file_name(address) - address->path == length &&
           strncmp(address->path, prefix, (size_t)length) == 0;
}

int address_stat_directory(const struct address *address, struct stat *status)
{
    char directory[PATH_MAX];
    address_get_directory(address, directory);
    if ((address->implied ? lstat : stat)(directory, status) < 0)
        return error_from_errno("cannot use the runtime directory %.200s", directory);
    if (!address->implied)
        return 0;
    if (status->st_uid != geteuid())
        return error_set(EACCES,
                         "the runtime directory %s belongs to user %u, not to you; have it "
                         "removed, or set $SHM_RUNTIME_DIR to a directory of your own",
                         directory, (unsigned)status->st_uid);
    if (!S_ISDIR(status->st_mode) || (status->st_mode & (S_IWGRP | S_IWOTH)))
        return error_set(EACCES,
                         "%s is not a directory that only you can write to; remove it, or set "
                         "$SHM_RUNTIME_DIR to a directory of your own",
                         directory);
    return 0;
}

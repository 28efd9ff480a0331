/* The list of the heaps in this user's runtime directory. */
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "command/socket_files.h"
#include "os/error.h"
#include "tools/shmstat/view.h"

/* Cuts a suffix off, and is true if it was there. */
static bool strip(char *name, const char *suffix)
{
    size_t length = strlen(name), suffix_length = strlen(suffix);
    if (length <= suffix_length || strcmp(name + length - suffix_length, suffix) != 0)
        return false;
    name[length - suffix_length] = '\0';
    return true;
}

/* A heap whose broker has left has no socket, but still has its clients file. */
static bool to_heap_name(char *file_name)
{
    return strip(file_name, ADDRESS_SUFFIX) || strip(file_name, ADDRESS_SUFFIX CLIENTS_FILE);
}

static void add_heap(json_object *heaps, const char *name)
{
    struct target target;
    int result = target_try_by_name(&target, name);
    if (result < 0 && errno == ENOENT)
        return; /* the files have outlived their heap */
    json_object *row = append(heaps, new_object());
    put_text(row, "heap", name);
    if (result < 0) {
        put_text(row, "broker", "unknown");
        put_text(row, "error", error_text());
        return;
    }
    struct mstats stats;
    mstats_gather(&target.heap, &stats);
    put_broker(row, &target);
    put_number(row, "limit_bytes", stats.summary.limit_bytes);
    put_number(row, "live_bytes", stats.summary.live_bytes);
    put_number(row, "resident_bytes", stats.summary.resident_bytes);
    put_number(row, "client_count", stats.summary.clients);
    target_close(&target);
}

static int by_name(const void *left, const void *right)
{
    return strcmp((*(struct dirent *const *)left)->d_name,
                  (*(struct dirent *const *)right)->d_name);
}

static void add_heaps(json_object *heaps, struct dirent **files, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!to_heap_name(files[i]->d_name))
            files[i]->d_name[0] = '\0';
    qsort(files, count, sizeof(struct dirent *), by_name);
    for (size_t i = 0; i < count; i++)
        if (strcmp(files[i]->d_name, i > 0 ? files[i - 1]->d_name : "") != 0)
            add_heap(heaps, files[i]->d_name);
}

static int gather(const struct query *query, json_object *document)
{
    char directory[PATH_MAX];
    struct dirent **files = NULL;
    (void)query;
    if (address_runtime_directory(directory) < 0)
        return -1;
    put_text(document, "directory", directory);
    json_object *heaps = put_array(document, "heaps");
    int count = scandir(directory, &files, NULL, NULL);
    if (count < 0)
        return errno == ENOENT ? 0 : error_from_errno("cannot list %s", directory);
    add_heaps(heaps, files, (size_t)count);
    for (int i = 0; i < count; i++)
        free(files[i]);
    free(files);
    return 0;
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"BROKER", "broker", AS_WORD},
        {"PID", "broker_pid", AS_NUMBER},
        {"CLIENTS", "client_count", AS_COUNT},
        {"LIVE", "live_bytes", AS_SIZE},
        {"RESIDENT", "resident_bytes", AS_SIZE},
        {"LIMIT", "limit_bytes", AS_SIZE},
        {"HEAP", "heap", AS_NAME},
        {0},
    };
    if (count_of(get(document, "heaps")) > 0) {
        say_table(screen, columns, get(document, "heaps"), ALL_ROWS);
        return;
    }
    say(screen, "There is no heap in ");
    say_name(screen, get_text(document, "directory"));
    say(screen, ".\n");
}

const struct view list_view = {
    .option = "list",
    .help = "this user's heaps",
    .needs_no_heap = true,
    .gather = gather,
    .render = render,
};

/* table: one process replaces a table while others read it, with no lock.
 *
 *     table write VERSION     publishes new versions of the table, up to VERSION
 *     table read VERSION      audits the table again and again, until it sees VERSION
 *
 * The table lists accounts, and each version moves money between two of them. A published version
 * never changes: the next is a copy that shares the untouched rows. So a reader always finds the
 * same total, and the collector frees a version once its last reader has left its section.
 */
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <shm/shm.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ANCHOR_ROOT "accounts"

enum { ACCOUNTS = 100, OPENING_BALANCE = 1000, FOR_EVER = -1 };

struct account {
    uint64_t number;
    int64_t balance;
};

/* References come first in a collected object, and go through shm_load and shm_store. */
struct table {
    shm_ref rows[ACCOUNTS];
    int64_t version;
};

static void check(bool succeeded)
{
    if (!succeeded)
        errx(1, "%s", shm_last_error());
}

static int64_t version_of(shm_heap *heap, shm_ref table)
{
    const struct table *fields = shm_ptr(heap, table);
    return fields ? fields->version : 0;
}

static int64_t balance_of(shm_heap *heap, shm_ref table, size_t row)
{
    const struct account *account = shm_ptr(heap, shm_load(heap, table, row));
    check(account);
    return account->balance;
}

static void replace_row(shm_heap *heap, shm_ref table, size_t row, int64_t balance)
{
    shm_ref ref = shm_new(heap, sizeof(struct account), 0);
    check(ref);
    *(struct account *)shm_ptr(heap, ref) = (struct account){.number = row, .balance = balance};
    check(shm_store(heap, table, row, ref) == 0);
    shm_release(heap, ref); /* The table keeps it alive. */
}

/* Makes the version that follows `old`, which is held or 0. The result is held. */
static shm_ref next_table(shm_heap *heap, shm_ref old)
{
    shm_ref table = shm_new(heap, sizeof(struct table), ACCOUNTS);
    check(table);
    int64_t version = version_of(heap, old) + 1;
    ((struct table *)shm_ptr(heap, table))->version = version;

    /* No section is needed: a held table that never changes keeps its rows alive. */
    for (size_t row = 0; row < ACCOUNTS; row++) {
        if (old)
            check(shm_store(heap, table, row, shm_load(heap, old, row)) == 0);
        else
            replace_row(heap, table, row, OPENING_BALANCE);
    }
    size_t payer = (size_t)(version % ACCOUNTS);
    size_t payee = (size_t)(version / ACCOUNTS % ACCOUNTS);
    replace_row(heap, table, payer, balance_of(heap, table, payer) - 1);
    replace_row(heap, table, payee, balance_of(heap, table, payee) + 1);
    return table;
}

/* The anchor is an object of one reference, to the current table. The result is held. */
static shm_ref open_anchor(shm_heap *heap)
{
    shm_ref fresh = shm_new(heap, sizeof(shm_ref), 1);
    check(fresh);
    check(shm_root_cas(heap, ANCHOR_ROOT, 0, fresh) == 0 || errno == EAGAIN);
    shm_release(heap, fresh);

    shm_ref anchor = shm_root_hold(heap, ANCHOR_ROOT, FOR_EVER);
    check(anchor);
    return anchor;
}

static void write_tables(shm_heap *heap, shm_ref anchor, int64_t last_version)
{
    /* A hold lets a borrowed reference outlast the section. Allocating inside a section would
     * hold up the very collection that the allocation may need. */
    check(shm_enter(heap) == 0);
    shm_ref current = shm_load(heap, anchor, 0);
    check(!current || shm_hold(heap, current) == 0);
    shm_leave(heap);

    while (version_of(heap, current) < last_version) {
        shm_ref next = next_table(heap, current);
        if (shm_cas(heap, anchor, 0, current, next) != 0) /* Readers see all of it or none. */
            errx(1, "another writer is at work: %s", shm_last_error());
        if (current)
            shm_release(heap, current);
        current = next;
    }
    printf("published version %" PRId64 "\n", version_of(heap, current));
}

/* Adds up the current table and returns its version, or 0 if there is none yet. */
static int64_t audit(shm_heap *heap, shm_ref anchor)
{
    check(shm_enter(heap) == 0);
    shm_ref table =
        shm_load(heap, anchor, 0); /* Valid until shm_leave, whatever the writer does. */
    int64_t version = version_of(heap, table);
    int64_t total = 0;
    for (size_t row = 0; table && row < ACCOUNTS; row++)
        total += balance_of(heap, table, row);
    shm_leave(heap);

    if (table && total != ACCOUNTS * OPENING_BALANCE)
        errx(1, "version %" PRId64 " adds up to %" PRId64, version, total);
    return version;
}

static void read_tables(shm_heap *heap, shm_ref anchor, int64_t last_version)
{
    int64_t versions_seen = 0;
    for (int64_t latest = 0; latest < last_version;) {
        int64_t version = audit(heap, anchor);
        versions_seen += version != latest;
        latest = version;
    }
    printf("saw %" PRId64 " versions, and each added up\n", versions_seen);
}

int main(int argc, char **argv)
{
    char *end = NULL;
    long long version = argc == 3 ? strtoll(argv[2], &end, 10) : 0;
    bool writing = version > 0 && strcmp(argv[1], "write") == 0;
    if (version < 1 || *end || (!writing && strcmp(argv[1], "read") != 0))
        errx(2, "usage: table write VERSION | table read VERSION");

    shm_heap *heap = shm_attach(NULL, SHM_ATTACH_CREATE);
    check(heap);
    shm_ref anchor = open_anchor(heap);
    if (writing)
        write_tables(heap, anchor, version);
    else
        read_tables(heap, anchor, version);
    return shm_detach(heap);
}

/* A program that upgrade.c links with the library of release 1.0. Usage: old-client ROLE [SEED]
 *
 *   write   leaves a note, and allocates and frees at each SIGUSR1
 *   fork    the same, but it exits and leaves a fork child that has made no call
 *   read    attaches read-only, and reports what it sees of the note at each SIGUSR1
 *   churn   changes everything that it can, for ever
 *
 * Each prints "ready PID" once it is attached. */
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/stored/old_client.h"

static shm_heap *heap;

static void must(bool done)
{
    if (!done) {
        printf("failed: %s\n", shm_last_error());
        exit(1);
    }
}

static shm_ref leave_note(void)
{
    shm_ref note = shm_alloc(heap, sizeof NOTE_TEXT);
    must(note);
    memcpy(shm_ptr(heap, note), NOTE_TEXT, sizeof NOTE_TEXT);
    must(shm_root_set(heap, NOTE_ROOT, note) == 0);
    return note;
}

static size_t draw(size_t bound)
{
    return (size_t)random() % bound;
}

static void replace_chain(shm_ref chains, shm_ref finalized)
{
    shm_ref head = 0;
    for (int i = 0; i < CHAIN_LINKS; i++) {
        shm_ref link = shm_new(heap, sizeof(struct chain_link) << draw(CHAIN_LINKS), 1);
        must(link);
        ((struct chain_link *)shm_ptr(heap, link))->self = link;
        must(shm_store(heap, link, 0, head) == 0 && shm_set_finalizer(heap, link, finalized) == 0);
        must(!head || shm_release(heap, head) == 0);
        head = link;
    }
    must(shm_store(heap, chains, draw(CHAINS), head) == 0 && shm_release(heap, head) == 0);
}

static void churn_the_rest(void)
{
    enum { NAMES = 2000, MOST_BYTES = 1 << 20, LIFETIME_MS = 50 };
    char name[sizeof "root-2000"];
    (void)snprintf(name, sizeof name, "root-%zu", draw(NAMES));
    shm_ref tiny = shm_new(heap, 4, 0);
    must(tiny && shm_root_set_expiring(heap, name, tiny, LIFETIME_MS) == 0);
    must(shm_release(heap, tiny) == 0 && (draw(2) || shm_root_set(heap, name, 0) == 0));

    shm_ref manual = shm_alloc(heap, 1 + draw(MOST_BYTES));
    must(manual);
    manual = shm_realloc(heap, manual, 1 + draw(MOST_BYTES));
    must(manual && shm_free(heap, manual) == 0);
    shm_region *region = shm_region_new(heap);
    must(region && shm_region_alloc(region, 1 + draw(MOST_BYTES)) && shm_region_free(region) == 0);
}

static void churn(void)
{
    shm_ref chains = shm_new(heap, CHAINS * sizeof(shm_ref), CHAINS);
    shm_ref finalized = shm_chan_new(heap, CHAINS);
    must(shm_root_set(heap, CHAINS_ROOT, chains) == 0);
    must(shm_root_set(heap, FINALIZED_ROOT, finalized) == 0);
    for (int round = 0;; round++) {
        if (round == CHAINS)
            printf("ready %d\n", getpid());
        replace_chain(chains, finalized);
        churn_the_rest();
        for (shm_ref dead; (dead = shm_chan_recv(heap, finalized, 0));)
            must(shm_release(heap, dead) == 0);
        if (draw(CHAINS) == 0)
            must(shm_trim(heap) == 0);
    }
}

static void report(shm_ref note, bool reading)
{
    if (!reading) {
        shm_ref ref = shm_alloc(heap, 1);
        must(ref && shm_free(heap, ref) == 0);
    }
    shm_ref root = shm_root_get(heap, NOTE_ROOT);
    struct shm_stats stats;
    shm_stats(heap, &stats, sizeof stats);
    printf("text \"%s\", root %s, size %zu\n", (const char *)shm_ptr(heap, note),
           root == note ? "same" : (root ? "wrong" : "absent"), shm_usable_size(heap, note));
}

int main(int argc, char **argv)
{
    const char *role = argc > 1 ? argv[1] : "";
    bool reading = strcmp(role, "read") == 0;
    sigset_t asked;
    sigemptyset(&asked);
    sigaddset(&asked, SIGUSR1);
    sigprocmask(SIG_BLOCK, &asked, NULL);
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    srandom(argc > 2 ? (unsigned)strtoul(argv[2], NULL, 0) : 0);

    heap = shm_attach(NULL, reading ? SHM_ATTACH_READONLY : 0);
    must(heap);
    shm_ref note = reading ? shm_root_get(heap, NOTE_ROOT) : leave_note();
    if (strcmp(role, "churn") == 0)
        churn();
    if (strcmp(role, "fork") == 0 && fork() != 0)
        _exit(0);
    printf("ready %d\n", getpid());
    for (int number; sigwait(&asked, &number) == 0;)
        report(note, reading);
    return 1;
}

/* index-build: worker processes index the words of a directory, in the heap, and exit.
 *
 * A worker that is killed is replaced; index.h explains why the counts stay exact. Like grep -r,
 * it reads regular files only, follows no symbolic link below the directory, and warns of what it
 * cannot read. With --stall, one worker stops in the middle of the job and waits to be killed.
 */
#include <err.h>
#include <errno.h>
#include <fts.h>
#include <locale.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "index.h"

enum { TEXT_BYTES_PER_BUCKET = 128, MAX_BUCKETS = 1 << 22, MAX_WORKERS = 1000 };

struct worker {
    shm_heap *heap;
    struct index *index;
    uint32_t lane;
    uint32_t number; /* from 1, and never used twice */
    bool stall;
};

static shm_ref checked(shm_ref ref)
{
    if (!ref)
        errx(1, "%s", shm_last_error());
    return ref;
}

static void warn_skipped(const char *path, int error)
{
    fputs("index-build: cannot read ", stderr);
    print_name(stderr, path);
    fprintf(stderr, ": %s\n", strerror(error));
}

static struct word *find_or_add_word(const struct worker *worker, const char *text)
{
    shm_heap *heap = worker->heap;
    _Atomic shm_ref *bucket = index_bucket(worker->index, text);
    for (;;) {
        shm_ref first = atomic_load(bucket);
        struct word *word = index_find(heap, first, text);
        if (word)
            return word;

        size_t text_size = strlen(text) + 1;
        shm_ref ref = checked(shm_calloc(heap, 1, sizeof *word + text_size));
        word = shm_ptr(heap, ref);
        word->next = first;
        memcpy(word->text, text, text_size);
        if (atomic_compare_exchange_strong(bucket, &first, ref))
            return word;
        shm_free(heap, ref); /* Another worker added a word first, perhaps this one. */
    }
}

static void count_word(const struct worker *worker, uint32_t file, const char *text)
{
    _Atomic shm_ref *postings = &find_or_add_word(worker, text)->postings[worker->lane];
    shm_ref newest = atomic_load(postings);
    struct posting *posting = shm_ptr(worker->heap, newest);
    if (posting && posting->file == file && posting->worker == worker->number) {
        posting->count++;
        return;
    }
    shm_ref ref = checked(shm_alloc(worker->heap, sizeof *posting));
    posting = shm_ptr(worker->heap, ref);
    *posting = (struct posting){.next = newest, .file = file, .worker = worker->number, .count = 1};
    atomic_store(postings, ref);
}

static bool is_word_character(int c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '_';
}

static void count_words(const struct worker *worker, uint32_t file, FILE *stream)
{
    char *text = NULL;
    size_t length = 0;
    size_t capacity = 0;
    for (int c = 0; c != EOF;) {
        c = getc_unlocked(stream);
        if (length == capacity) {
            capacity = 2 * capacity + BUFSIZ;
            text = realloc(text, capacity); /* NOLINT(bugprone-suspicious-realloc-usage): exits */
            if (!text)
                err(1, "realloc");
        }
        if (is_word_character(c)) {
            text[length++] = (char)c;
        } else if (length > 0) {
            text[length] = '\0';
            count_word(worker, file, text);
            length = 0;
        }
    }
    free(text);
}

static void read_file(const struct worker *worker, uint32_t file, const char *path)
{
    FILE *stream = fopen(path, "r");
    if (stream)
        count_words(worker, file, stream);
    if (!stream || ferror(stream))
        warn_skipped(path, errno);
    if (stream)
        fclose(stream);
}

/* Reads each file that no lane has claimed, and the one that this lane's last worker died in. */
static void work(const struct worker *worker)
{
    struct file *files = shm_ptr(worker->heap, worker->index->files);
    for (uint32_t i = 0; i < worker->index->file_count; i++) {
        uint32_t claim = 0;
        atomic_compare_exchange_strong(&files[i].claim, &claim, worker->lane + 1);
        if ((claim != 0 && claim != worker->lane + 1) || atomic_load(&files[i].finished_by))
            continue;
        read_file(worker, i, shm_ptr(worker->heap, files[i].path));
        if (worker->stall && i == worker->index->file_count / 2) {
            printf("worker %d has stalled in file %u\n", getpid(), i + 1);
            pause();
        }
        atomic_store(&files[i].finished_by, worker->number); /* The commit point. */
    }
}

static pid_t start_worker(const struct worker *worker)
{
    pid_t pid = fork(); /* The child inherits the heap handle, ready for use. */
    if (pid < 0)
        err(1, "fork");
    if (pid == 0) {
        work(worker);
        _exit(shm_detach(worker->heap));
    }
    printf("worker %d has started\n", pid);
    return pid;
}

static void run_workers(shm_heap *heap, struct index *index, bool stall)
{
    struct worker worker = {.heap = heap, .index = index, .stall = stall};
    pid_t pids[LANES];
    for (worker.lane = 0; worker.lane < LANES; worker.lane++) {
        worker.number++;
        pids[worker.lane] = start_worker(&worker);
    }

    worker.stall = false;
    int status = 0;
    for (pid_t pid; (pid = wait(&status)) > 0;) {
        worker.lane = 0;
        while (worker.lane < LANES && pids[worker.lane] != pid)
            worker.lane++;
        if (worker.lane == LANES || status == 0)
            continue;
        if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL || ++worker.number > MAX_WORKERS)
            errx(1, "worker %d failed, so there is no index", pid);
        printf("worker %d was killed\n", pid);
        pids[worker.lane] = start_worker(&worker);
    }
}

static void add_file(shm_heap *heap, struct index *index, const char *path)
{
    uint64_t count = index->file_count++;
    if ((count & (count - 1)) == 0) /* The array doubles at each power of two. */
        index->files =
            checked(shm_realloc(heap, index->files, (2 * count + 1) * sizeof(struct file)));

    size_t path_size = strlen(path) + 1;
    shm_ref copy = checked(shm_alloc(heap, path_size));
    memcpy(shm_ptr(heap, copy), path, path_size);
    struct file *files = shm_ptr(heap, index->files);
    files[count] = (struct file){.path = copy};
}

/* Makes an index that lists the files under `directory` and has no words yet. */
static shm_ref new_index(shm_heap *heap, char *directory)
{
    char *paths[] = {directory, NULL};
    FTS *walk =
        access(directory, R_OK) ? NULL : fts_open(paths, FTS_PHYSICAL | FTS_COMFOLLOW, NULL);
    if (!walk) {
        warn_skipped(directory, errno);
        exit(1);
    }
    struct index listing = {.bucket_count = 1};
    for (FTSENT *entry; (entry = fts_read(walk));) {
        if (entry->fts_info == FTS_F) {
            add_file(heap, &listing, entry->fts_path);
            listing.bucket_count += 1 + (uint64_t)entry->fts_statp->st_size / TEXT_BYTES_PER_BUCKET;
        } else if (entry->fts_errno) {
            warn_skipped(entry->fts_path, entry->fts_errno);
        }
    }
    fts_close(walk);

    if (listing.bucket_count > MAX_BUCKETS)
        listing.bucket_count = MAX_BUCKETS;
    size_t size = sizeof listing + listing.bucket_count * sizeof(shm_ref);
    shm_ref ref = checked(shm_calloc(heap, 1, size));
    *(struct index *)shm_ptr(heap, ref) = listing;
    return ref;
}

int main(int argc, char **argv)
{
    bool stall = argc > 1 && strcmp(argv[1], "--stall") == 0;
    if (argc != (stall ? 3 : 2))
        errx(2, "usage: index-build [--stall] DIRECTORY");
    setlocale(LC_CTYPE, "");
    setlinebuf(stdout);
    setlinebuf(stderr);

    shm_heap *heap = shm_attach(NULL, SHM_ATTACH_CREATE);
    if (!heap)
        errx(1, "%s", shm_last_error());
    if (shm_root_get(heap, INDEX_ROOT))
        errx(1, "this heap has an index already; name another heap in SHM_HEAP");

    shm_ref ref = new_index(heap, argv[argc - 1]);
    struct index *index = shm_ptr(heap, ref);
    run_workers(heap, index, stall);
    if (shm_root_set(heap, INDEX_ROOT, ref) != 0)
        errx(1, "%s", shm_last_error());
    printf("the index of %zu files is at the root \"%s\"\n", (size_t)index->file_count, INDEX_ROOT);
    return shm_detach(heap);
}

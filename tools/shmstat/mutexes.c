/* The view of users' mutexes. One that is unlocked is only a zero in an object, so it has no row.
 */
#include <string.h>
#include <unistd.h>

#include "heap/base/clients.h"
#include "heap/base/threads.h"
#include "heap/mutex/mutex_log.h"
#include "tools/shmstat/view.h"

struct listing {
    struct heap *heap;
    json_object *rows;
};

/* The mutex may lie in a hole of the file by now, which a read through the mapping would fill. */
static uint64_t read_word(struct heap *heap, uint64_t offset)
{
    uint64_t word = 0;
    if (offset - OBJECTS_OFFSET >= heap->capacity ||
        pread(heap_fd(heap), &word, sizeof word, (off_t)offset) != sizeof word)
        return 0;
    return word;
}

static uint64_t bytes_logged(const struct heap *heap, const struct mutex_log *log)
{
    uint64_t top = load_acquire(&log->top);
    const struct mutex_block *block = mutex_block_at(heap, mutex_top_block(top));
    return (block ? load_acquire(&block->bytes_below) : 0) + (uint32_t)top;
}

/* A dead holder's name is known until its slot is used again. */
static void put_holder(json_object *row, const struct heap *heap, const struct mutex_log *log)
{
    uint32_t client = load_relaxed(&log->client);
    if (client % CLIENT_SLOTS < heap_client_count(heap) &&
        (load_acquire(&client_record(heap, client)->id) & ~CLIENT_ATTACHED) == client) {
        put_process(row, heap, client % CLIENT_SLOTS);
        return;
    }
    put_number(row, "pid", (uint32_t)load_relaxed(&log->pid));
    put_text(row, "name", "");
}

static void add_mutex(uint32_t record, void *context)
{
    struct listing *listing = context;
    struct heap *heap = listing->heap;
    const struct mutex_log *log = mutex_record(heap, record);
    uint64_t owner = load_acquire(&log->owner), offset = load_acquire(&log->mutex);
    uint32_t client = offset ? thread_identity_client(heap, owner) : 0;
    bool is_alive = client && client_is_alive(heap, client);
    uint64_t word = read_word(heap, offset);
    if (mutex_word_log(word) != record || load_acquire(&log->owner) != owner)
        return;
    json_object *row = append(listing->rows, new_object());
    put_number(row, "ref", offset);
    put_text(row, "state",
             is_alive                        ? "held"
             : load_acquire(&log->committed) ? "commit-pending"
                                             : "undo-pending");
    put_holder(row, heap, log);
    put_number(row, "thread_slot", owner % THREAD_SLOTS);
    put_number(row, "log_bytes", bytes_logged(heap, log));
    put_flag(row, "contended", word & MUTEX_CONTENDED);
}

void put_mutexes(json_object *parent, struct heap *heap)
{
    struct listing listing = {heap, put_array(parent, "mutexes")};
    mutex_records_each(heap, MUTEX_LOG_BYTES, add_mutex, &listing);
    json_object_array_sort(listing.rows, by_ref);
}

void say_pending_mutexes(struct screen *screen, json_object *document)
{
    json_object *rows = get(document, "mutexes");
    uint64_t pending = 0;
    for (size_t i = 0; i < count_of(rows); i++)
        pending += strcmp(get_text(item_at(rows, i), "state"), "held") != 0;
    if (pending == 0)
        return;
    say_in(screen, YELLOW, "Left locked by the dead: ");
    say(screen, "%s mutex%s, to be repaired at the next lock; see --mutexes\n",
        format_count(pending).text, pending == 1 ? "" : "es");
}

static int gather(const struct query *query, json_object *document)
{
    put_mutexes(document, &query->target->heap);
    return 0;
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"REF", "ref", AS_REF},    {"STATE", "state", AS_WORD}, {"LOG", "log_bytes", AS_SIZE},
        {"PID", "pid", AS_NUMBER}, {"NAME", "name", AS_NAME},   {0},
    };
    say_table(screen, columns, get(document, "mutexes"), ALL_ROWS);
}

const struct view mutexes_view = {
    .option = "mutexes",
    .help = "who holds each locked mutex, and the undos that are pending",
    .key = 'x',
    .gather = gather,
    .render = render,
};

/* shmstat's views: their figures, their forms, and the ways to find a heap. */
#include <shm/map.h>
#include <sys/stat.h>

#include "heap/base/hash.h"
#include "heap/base/mailbox.h"
#include "os/utf8.h"
#include "tests/support/sample_heap.h"

#define require_text(document, pointer, expected)                                                  \
    ck_assert_str_eq(text_at(document, pointer), expected)

/* small, unowned, large, node, tiny, channel and regional. */
enum { SAMPLE_OBJECTS = 7, SAMPLE_BYTES = 112 + 208 + 13 * 8192 + 32 + 4 + 256 + 48 };

#define HOSTILE "a\"b\\c\n\033[31m\x7f\xc2\x9b\xff\xc3\xa9"
#define HOSTILE_IN_JSON "a\"b\\c\n\033[31m\x7f\xc2\x9b\\xff\xc3\xa9"
#define HOSTILE_ON_SCREEN "a\"b\\c\\n\\x1b[31m\\x7f\\xc2\\x9b\\xff\xc3\xa9"
#define HOSTILE_IN_A_LABEL "a\\\"b\\\\c\\n\\\\x1b[31m\\\\x7f\\\\xc2\\\\x9b\\\\xff\xc3\xa9"

static struct sample_heap start(void)
{
    return sample_heap_start("--limit 64M");
}

static int64_t sum_over(json_object *document, const char *array, const char *key)
{
    int64_t sum = 0;
    for (size_t i = 0; i < length_at(document, array); i++)
        sum += number_at(document, text_of("%s/%zu/%s", array, i, key));
    return sum;
}

START_TEST(the_summary_has_exact_figures_that_add_up_to_the_limit)
{
    struct sample_heap sample = start();
    require_error(shm_free(sample.handle, sample.freed), -1, EINVAL);
    /* The broker's sweep takes the cached large object, and must not fall between two looks. */
    uint64_t trim = mailbox_request_trim(sample.heap);
    WAIT_UNTIL(sample.heap->header->mailbox.trims_done >= trim);
    json_object *summary = shmstat_json("");
    require_eq(number_at(summary, "/broker_pid"), broker_pid(sample.keeper));
    require_text(summary, "/broker", "running");
    require_text(summary, "/holdup/cause", "none");
    require_eq(number_at(summary, "/live_objects"), SAMPLE_OBJECTS);
    require_eq(number_at(summary, "/live_bytes"), SAMPLE_BYTES);
    require_eq(number_at(summary, "/lifetimes/collected/live_bytes"), 32 + 4);
    require_eq(number_at(summary, "/lifetimes/channel/live_objects"), 1);
    require_eq(number_at(summary, "/lifetimes/region/live_bytes"), 48);
    require_eq(number_at(summary, "/bad_frees"), 1);
    require_eq(number_at(summary, "/roots"), 2);
    require_eq(number_at(summary, "/live_bytes") + number_at(summary, "/cached_bytes") +
                   number_at(summary, "/overhead_bytes") + number_at(summary, "/free_bytes"),
               64 * MIB);

    require_eq(length_at(summary, "/clients"), 1);
    require_eq(number_at(summary, "/clients/0/pid"), getpid());
    require_text(summary, "/clients/0/name", "test_shmstat");
    require_eq(number_at(summary, "/clients/0/holds"), 3);
    require_eq(number_at(summary, "/clients/0/budget_bytes"),
               sample.heap->threads[1].budget * PAGE_BYTES);
    require_le(PAGE_BYTES, number_at(summary, "/clients/0/budget_bytes"));
    require_eq(number_at(summary, "/waiting_threads"), 0);
    require_eq(number_at(summary, "/clients/0/region_bytes"), 48);
    require_eq(number_at(summary, "/clients/0/cached_bytes"), number_at(summary, "/cached_bytes"));

    struct shm_stats stats = stats_of(sample.handle);
    require_eq(stats.live_bytes, SAMPLE_BYTES);
    require_eq(stats.free_bytes, number_at(summary, "/free_bytes"));
    require_eq(stats.clients, 1);
}
END_TEST

START_TEST(tiny_and_region_objects_are_counted_one_by_one)
{
    shm_heap *heap = heap_start("64M");
    shm_region *region = shm_region_new(heap);
    struct random random = random_stream(0);
    uint64_t bytes = 0;
    for (int i = 0; i < 5000; i++) {
        bytes += shm_usable_size(heap, require_ref(shm_new(heap, random_below(&random, 20), 0)));
        bytes += shm_usable_size(heap, require_ref(shm_alloc(heap, 16)));
        bytes += shm_usable_size(
            heap, require_ref(shm_region_alloc(region, random_size(&random, 20000))));
    }
    require_eq(stats_of(heap).live_objects, 3 * 5000);
    require_eq(stats_of(heap).live_bytes, bytes);
}
END_TEST

START_TEST(shm_stats_fills_a_struct_of_any_size)
{
    shm_heap *heap = heap_start("64M");
    uint64_t words[sizeof(struct shm_stats) / sizeof(uint64_t) + 1];
    memset(words, 0xff, sizeof words);
    require_ok(shm_stats(heap, (void *)words, sizeof *words));
    require(words[0] == 64 * MIB && words[1] == UINT64_MAX);
    require_ok(shm_stats(heap, (void *)words, sizeof words));
    require_eq(words[COUNT_OF(words) - 1], 0);
    require_error(shm_stats(heap, NULL, sizeof words), -1, EINVAL);
}
END_TEST

START_TEST(the_largest_fit_explains_a_failure_with_memory_free)
{
    shm_heap *heap = heap_start("8M");
    shm_ref ref = chain_alloc(heap, 64, SIZE_MAX).head;
    for (int i = 0; ref; i++) {
        shm_ref next = words_of(heap, ref)[0];
        require_ok(shm_free(heap, i % 8 ? ref : 0));
        ref = next;
    }
    require_ok(shm_flush(heap));
    json_object *summary = shmstat_json("");
    size_t largest = (size_t)number_at(summary, "/largest_fit_bytes");
    require_le(6 * MIB, number_at(summary, "/vacant_bytes"));
    require_le(largest, 64 * KIB);
    require_ref(shm_alloc(heap, largest));
    require_error(shm_alloc(heap, 64 * KIB), 0, ENOMEM);
    require_contains(text_at(shmstat_json("--map"), "/cells"), "oooooooo");
}
END_TEST

START_TEST(classes_arenas_and_the_map_account_for_every_object)
{
    struct sample_heap sample = sample_heap_start("--limit 256M");
    json_object *map = shmstat_json("--map");
    const char *cells = text_at(map, "/cells");
    uint64_t cell_bytes = (uint64_t)number_at(map, "/cell_bytes");
    require_eq(cells[(sample.large - OBJECTS_OFFSET) / cell_bytes], 'L');
    require_eq(cells[(sample.regional - OBJECTS_OFFSET) / cell_bytes + 1], 'R');
    require_ok(shm_trim(sample.handle));
    require_eq(text_at(shmstat_json("--map"), "/cells")[strlen(cells) - 1], '.');
    require_le(8 * MIB, shmstat_number("returned_bytes"));

    require_ref(shm_alloc(sample.handle, 100 * MIB));
    json_object *classes = shmstat_json("--classes"), *arenas = shmstat_json("--arenas");
    require_eq(sum_over(classes, "/classes", "live_bytes"), SAMPLE_BYTES + 100 * MIB);
    require_eq(number_at(classes, "/classes/2/slot_bytes"), 112);
    require_eq(sum_over(arenas, "/arenas", "live_objects"), SAMPLE_OBJECTS + 1);
    require_eq(sum_over(arenas, "/arenas", "taken_bytes"), shmstat_number("span_bytes"));
    require_le(36 * MIB, number_at(arenas, "/arenas/1/taken_bytes"));
}
END_TEST

START_TEST(roots_are_listed_by_name_with_what_they_name)
{
    struct sample_heap sample = start();
    require_ok(shm_root_set_expiring(sample.handle, "node", sample.node, 1000000));
    require_ok(shm_free(sample.handle, sample.small));
    json_object *roots = shmstat_json("--roots");
    require_eq(length_at(roots, "/roots"), 3);
    require_eq(number_at(roots, "/roots/0/ref"), sample.large);
    require_eq(number_at(roots, "/roots/0/usable_bytes"), 13 * PAGE_BYTES);
    require_text(roots, "/roots/1/lifetime", "collected");
    require_le(500000, number_at(roots, "/roots/1/expires_in_ms"));
    require_text(roots, "/roots/2/lifetime", "none");
}
END_TEST

static void require_object(shm_ref ref, const char *state, const char *lifetime, shm_ref start)
{
    json_object *object = shmstat_json(text_of("--object %lu", ref));
    require_text(object, "/state", state);
    require_text(object, "/lifetime", lifetime);
    if (start)
        require_eq(number_at(object, "/start"), start);
}

START_TEST(any_reference_is_explained)
{
    struct sample_heap sample = start();
    require_object(sample.small, "live", "manual", sample.small);
    require_object(sample.small + 99, "interior", "manual", sample.small);
    require_object(sample.large + 99999, "interior", "manual", sample.large);
    require_object(sample.tiny, "live", "collected", sample.tiny);
    require_object(sample.tiny + 4, "free", "none", 0);
    require_object(sample.channel, "live", "channel", sample.channel);
    require_object(sample.regional + 47, "interior", "region", sample.regional);
    require_object(sample.regional + 48, "free", "none", 0);
    require_object(sample.freed, "free", "none", 0);
    require_object(GIB, "free", "none", 0);

    const char *text = run_ok("shmstat --object %#lx", sample.small);
    require_contains(text, "class       112\n");
    require_contains(text, "root        small\n");
    require_contains(text, "68 65 6c 6c 6f 2c 20 77 6f 72 6c 64 00 00 00 00  hello, world....\n");
    require_text(shmstat_json(text_of("--object %lu --bytes 2", sample.small)), "/hex", "6865");
    json_object *node = shmstat_json(text_of("--object %lu", sample.node));
    require_eq(number_at(node, "/references"), 2);
    require_eq(number_at(node, "/holders/0/pid"), getpid());

    struct outcome outcome = run("shmstat --object 0x7f0000000000");
    require_eq(outcome.status, 1);
    require_contains(outcome.err, "shm_ref_of");
}
END_TEST

/* Of every byte that takes memory, read so as to add none. */
static uint64_t fingerprint(const struct heap *heap)
{
    char page[4096];
    uint64_t hash = 0;
    for (off_t at = 0; (at = lseek(heap->fd, at, SEEK_DATA)) >= 0; at += (off_t)sizeof page) {
        require_eq(pread(heap->fd, page, sizeof page, at), sizeof page);
        hash = hash * 31 + hash_bytes(page, sizeof page);
    }
    return hash;
}

START_TEST(looking_neither_writes_nor_makes_the_heap_grow)
{
    struct sample_heap sample = sample_heap_start("--limit 2G");
    shm_ref untouched = require_ref(shm_calloc(sample.handle, 1, GIB));
    require_ref(shm_new(sample.handle, 8 * MIB, MIB));
    require_ref(shm_chan_new(sample.handle, 100000));
    require_ok(shm_trim(sample.handle));
    shmd_stop(sample.keeper);
    struct stat before, after;
    uint64_t contents = fingerprint(sample.heap);
    require_ok(fstat(sample.heap->fd, &before));

    for (const char *const *view = every_view; *view; view++)
        run_ok("shmstat --pid %d %s", getpid(), *view);
    run_ok("shmstat --prometheus && shmstat --list && shmstat --check --strict");
    for (shm_ref ref = untouched; ref < 3 * GIB; ref += 700 * MIB)
        run_ok("shmstat --object %lu --bytes 64K", ref);
    require_ok(fstat(sample.heap->fd, &after));
    require_eq(after.st_blocks, before.st_blocks);
    require_eq(fingerprint(sample.heap), contents);
    require_eq(shmstat_number("resident_bytes"), before.st_blocks * 512);
}
END_TEST

static const char *require_plain_text(const char *text)
{
    for (size_t at = 0, length = strlen(text); at < length;) {
        size_t width = text[at] == '\n' ? 1 : utf8_printable_width(text + at, length - at);
        require_msg(width > 0, "byte %zu is not text in: %s", at, text);
        at += width;
    }
    return text;
}

static void attach_with_hostile_names(const struct sample_heap *sample)
{
    program_invocation_short_name = HOSTILE;
    heap_attach(NULL, 0);
    require_ok(shm_root_set(sample->handle, HOSTILE, sample->unowned));
}

START_TEST(hostile_names_stay_text_in_every_output)
{
    struct sample_heap sample = start();
    attach_with_hostile_names(&sample);
    for (const char *const *view = every_view; *view; view++) {
        require_plain_text(run_ok("TERM=xterm shmstat %s", *view));
        require_plain_text(run_ok("shmstat --json %s", *view));
        shmstat_json(*view);
    }
    require_contains(run_ok("shmstat"), HOSTILE_ON_SCREEN "\n");
    require_contains(run_ok("shmstat --roots"), HOSTILE_ON_SCREEN "\n");
    require_contains(run_ok("shmstat --object %lu", sample.unowned), HOSTILE_ON_SCREEN "\n");
    require_text(shmstat_json("--roots"), "/roots/0/name", HOSTILE_IN_JSON);
    require_text(shmstat_json("--clients"), "/clients/1/name", HOSTILE_IN_JSON);
    require_contains(require_plain_text(run_ok("shmstat --prometheus")),
                     "name=\"" HOSTILE_IN_A_LABEL "\"} 0\n");
}
END_TEST

START_TEST(maps_are_listed_with_their_counts_and_names)
{
    shm_heap *heap = heap_start("64M");
    require_eq(length_at(shmstat_json("--hashmaps"), "/hashmaps"), 0);
    shm_ref cache = require_ref(shm_map_open(heap, HOSTILE, 64 * KIB));
    shm_ref nameless = require_ref(shm_map_new(heap, 0));
    require_ok(shm_root_set(heap, "z", cache));
    require_ok(shm_root_set(heap, "no map", require_ref(shm_alloc(heap, 8))));
    for (int key = 0; key < 10000; key++)
        require_ok(shm_map_set(heap, cache, &key, sizeof key, "value", 5, 0));
    require_eq(shm_map_get(heap, cache, &(int){9999}, sizeof(int), NULL, 0), 5);
    struct shm_map_stats stats;
    require_ok(shm_map_stats(heap, cache, &stats, sizeof stats));

    json_object *view = shmstat_json("--hashmaps");
    require_eq(length_at(view, "/hashmaps"), 2);
    require_text(view, "/hashmaps/0/name", HOSTILE_IN_JSON);
    require_eq(number_at(view, "/hashmaps/0/entries"), stats.entries);
    require_eq(number_at(view, "/hashmaps/0/evictions"), 10000 - stats.entries);
    require_eq(number_at(view, "/hashmaps/0/max_bytes"), 64 * KIB);
    require_eq(number_at(view, "/hashmaps/1/ref"), nameless);
    require_text(view, "/hashmaps/1/name", "");
    require_eq(number_at(shmstat_json(text_of("--object %lu", cache)), "/hashmap/bytes"),
               stats.bytes);
    require_contains(run_ok("shmstat --object %lu", nameless), "0 keys in 0 B");
    require_contains(run_ok("shmstat --hashmaps"), HOSTILE_ON_SCREEN "\n");
    const char *hits = run_ok("shmstat --prometheus | grep ^libshm_hashmap_hits_total");
    ck_assert_str_eq(strstr(hits, ",name="), ",name=\"" HOSTILE_IN_A_LABEL "\"} 1\n");
}
END_TEST

START_TEST(promtool_accepts_the_metrics)
{
    struct sample_heap sample = start();
    attach_with_hostile_names(&sample);
    const char *metrics = run_ok("shmstat --prometheus");
    require_contains(metrics, "# TYPE libshm_live_objects gauge\n"
                              "libshm_live_objects{heap=\"default\"} 7\n");
    require_contains(metrics, "# TYPE libshm_bad_frees_total counter\n");
    require_contains(metrics, "libshm_class_live_bytes{heap=\"default\",class=\"112\"} 112\n");
    if (run("command -v promtool").status != 0)
        SKIP_TEST("promtool is not installed");
    run_ok("shmstat --prometheus | promtool check metrics");
}
END_TEST

START_TEST(a_heap_is_read_while_its_broker_is_stopped_or_gone)
{
    struct sample_heap sample = start();
    pid_t broker = broker_pid(sample.keeper);
    require_ok(kill(broker, SIGSTOP));
    WAIT_UNTIL(strstr(run_ok("shmstat"), "the broker does not answer"));
    require_eq(shmstat_number("broker_pid"), broker);
    require_heap_sound();

    shmd_kill(sample.keeper);
    WAIT_UNTIL(strstr(run_ok("shmstat"), "no broker runs"));
    require_eq(shmstat_number("broker_pid"), 0);
    require_eq(shmstat_number("live_objects"), SAMPLE_OBJECTS);
    require_text(shmstat_json(text_of("--pid %d", getpid())), "/heap",
                 shm_heap_path(sample.handle));

    require_ok(shm_detach(sample.handle));
    struct outcome outcome = run("shmstat");
    require_eq(outcome.status, 1);
    require_contains(outcome.err, "shmd");
}
END_TEST

START_TEST(a_backing_file_is_read_with_no_process_left)
{
    const char *path = text_of("%s/heap", runtime_dir());
    struct sample_heap sample = sample_heap_start(text_of("--limit 16M --backing %s", path));
    require_text(shmstat_json(text_of("--pid %d", getpid())), "/heap", path);
    require_ok(shm_detach(sample.handle));
    shmd_stop(sample.keeper);
    require_eq(length_at(shmstat_json(text_of("--roots --file %s", path)), "/roots"), 2);
    run_ok("shmstat --check --file %s", path);

    require_ok(truncate(path, 100000));
    require_contains(run("shmstat --file %s", path).err, "truncated");
    require_contains(run("shmstat --file /dev/null").err, "not a libshm heap");
    require_contains(run("shmstat --file %s.absent", path).err, "No such file");
    require_contains(run("shmstat --pid $$").err, "has no heap open");
}
END_TEST

START_TEST(the_list_has_every_heap_that_still_exists)
{
    require_contains(run_ok("shmstat --list"), "There is no heap");
    shmd_start("served", "--limit 8M");
    shmd_kill(shmd_start("over", "--limit 8M"));
    pid_t keeper = shmd_start("orphaned", "--limit 16M");
    heap_attach("orphaned", 0);
    shmd_stop(keeper);

    json_object *list = shmstat_json("--list");
    require_eq(length_at(list, "/heaps"), 2);
    require_text(list, "/heaps/0/heap", "orphaned");
    require_text(list, "/heaps/0/broker", "missing");
    require_eq(number_at(list, "/heaps/0/client_count"), 1);
    require_text(list, "/heaps/1/heap", "served");
    require_eq(number_at(list, "/heaps/1/limit_bytes"), 8 * MIB);
}
END_TEST

START_TEST(wrong_usage_is_explained_before_any_heap_is_sought)
{
    static const char *const cases[][2] = {
        {"classes", "--classes"},
        {"--map --roots", "choose one"},
        {"--json --watch", "choose one"},
        {"--pid 1 --file x", "choose one"},
        {"--pid self", "takes a number"},
        {"--object -1", "takes a reference"},
        {"--object 12g", "takes a reference"},
        {"--object 1 --bytes 1T", "at most"},
        {"--watch --interval 0", "seconds"},
        {"--strict", "--check"},
        {"--prometheus --map", "leave out"},
        {"--list --heap x", "takes no"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct outcome outcome = run("shmstat %s", cases[i][0]);
        require_eq(outcome.status, 2);
        require_contains(outcome.err, cases[i][1]);
    }
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "shmstat", the_summary_has_exact_figures_that_add_up_to_the_limit,
        tiny_and_region_objects_are_counted_one_by_one, shm_stats_fills_a_struct_of_any_size,
        the_largest_fit_explains_a_failure_with_memory_free,
        classes_arenas_and_the_map_account_for_every_object,
        roots_are_listed_by_name_with_what_they_name, any_reference_is_explained,
        looking_neither_writes_nor_makes_the_heap_grow, hostile_names_stay_text_in_every_output,
        maps_are_listed_with_their_counts_and_names, promtool_accepts_the_metrics,
        a_heap_is_read_while_its_broker_is_stopped_or_gone,
        a_backing_file_is_read_with_no_process_left, the_list_has_every_heap_that_still_exists,
        wrong_usage_is_explained_before_any_heap_is_sought);
}

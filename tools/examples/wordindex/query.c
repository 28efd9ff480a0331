/* index-query: finds the index that index-build left in the heap, and looks words up in place.
 *
 * It prints a line for each word named, or with --all for every word: the word, how often it
 * occurs, in how many files, and the file that has it most often.
 */
#include <err.h>
#include <inttypes.h>
#include <locale.h>
#include <string.h>

#include "index.h"

static void report(shm_heap *heap, const struct index *index, const char *text, struct word *word)
{
    struct file *files = shm_ptr(heap, index->files);
    const struct posting *busiest = NULL;
    uint64_t count = 0;
    uint64_t file_count = 0;
    for (int lane = 0; word && lane < LANES; lane++) {
        const struct posting *posting = shm_ptr(heap, atomic_load(&word->postings[lane]));
        for (; posting; posting = shm_ptr(heap, posting->next)) {
            if (posting->worker != atomic_load(&files[posting->file].finished_by))
                continue; /* Its worker was killed, and another read the file again. */
            count += posting->count;
            file_count++;
            if (!busiest || posting->count > busiest->count)
                busiest = posting;
        }
    }

    print_name(stdout, text);
    printf(": %" PRIu64 " in %" PRIu64 " file%s", count, file_count, file_count == 1 ? "" : "s");
    if (busiest) {
        printf(", most (%" PRIu64 ") in ", busiest->count);
        print_name(stdout, shm_ptr(heap, files[busiest->file].path));
    }
    putchar('\n');
}

static void report_all(shm_heap *heap, struct index *index)
{
    for (uint64_t i = 0; i < index->bucket_count; i++) {
        struct word *word = shm_ptr(heap, atomic_load(&index->buckets[i]));
        for (; word; word = shm_ptr(heap, word->next))
            report(heap, index, word->text, word);
    }
}

int main(int argc, char **argv)
{
    if (argc < 2)
        errx(2, "usage: index-query WORD... | --all");
    setlocale(LC_CTYPE, "");

    shm_heap *heap = shm_attach(NULL, SHM_ATTACH_READONLY);
    if (!heap)
        errx(1, "%s", shm_last_error());
    struct index *index = shm_ptr(heap, shm_root_get(heap, INDEX_ROOT));
    if (!index)
        errx(1, "this heap has no index; run index-build first");

    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "--all") == 0) {
            report_all(heap, index);
        } else {
            shm_ref first = atomic_load(index_bucket(index, argv[i]));
            report(heap, index, argv[i], index_find(heap, first, argv[i]));
        }
    }
    return shm_detach(heap);
}

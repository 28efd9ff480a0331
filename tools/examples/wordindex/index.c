/* What building the index and querying it have in common. */
#include "index.h"

#include <string.h>
#include <wchar.h>
#include <wctype.h>

#define FNV_OFFSET_BASIS UINT64_C(14695981039346656037)
#define FNV_PRIME UINT64_C(1099511628211)

_Atomic shm_ref *index_bucket(struct index *index, const char *text)
{
    uint64_t hash = FNV_OFFSET_BASIS;
    for (; *text; text++)
        hash = (hash ^ (unsigned char)*text) * FNV_PRIME;
    return &index->buckets[hash % index->bucket_count];
}

struct word *index_find(shm_heap *heap, shm_ref first, const char *text)
{
    struct word *word = shm_ptr(heap, first);
    while (word && strcmp(word->text, text) != 0)
        word = shm_ptr(heap, word->next);
    return word;
}

void print_name(FILE *stream, const char *name)
{
    const char *end = name + strlen(name);
    while (name < end) {
        mbstate_t state = {0};
        wchar_t character = 0;
        size_t left = (size_t)(end - name);
        size_t width = mbrtowc(&character, name, left, &state);
        if (width <= left && iswprint((wint_t)character)) {
            fwrite(name, 1, width, stream);
            name += width;
        } else {
            fputc('?', stream);
            name++;
        }
    }
}

/* A word index as it lies in the heap, shared by index-build and index-query.
 *
 * A word is a run of ASCII letters, digits and underscores, as for `LC_ALL=C grep -w`.
 *
 * libshm keeps the heap sound when a process is killed. Keeping a structure in the heap sound is
 * up to the structure, and this one does it with no lock and two rules:
 *
 *  - An object is filled in first, and then linked with one store.
 *  - A posting counts only if the worker that made it went on to finish the file. A file that a
 *    killed worker left half read is read again from the start, and no word is counted twice.
 */
#ifndef WORDINDEX_INDEX_H
#define WORDINDEX_INDEX_H

#include <shm/shm.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#define INDEX_ROOT "word-index"

/* Workers that run at once. Each has a lane, which its replacement inherits. */
enum { LANES = 4 };

struct file {
    shm_ref path;                 /* char[] */
    _Atomic uint32_t claim;       /* 0, then 1 + the lane that reads the file */
    _Atomic uint32_t finished_by; /* 0, then the worker whose postings count */
};

/* How often one worker met one word in one file. */
struct posting {
    shm_ref next;
    uint32_t file;
    uint32_t worker;
    uint64_t count;
};

struct word {
    shm_ref next;                    /* in the bucket; fixed once the word is linked */
    _Atomic shm_ref postings[LANES]; /* newest first; each list is written by its lane alone */
    char text[];
};

struct index {
    shm_ref files; /* struct file[file_count] */
    uint64_t file_count;
    uint64_t bucket_count;
    _Atomic shm_ref buckets[]; /* lists of struct word */
};

/* The bucket in which `text` belongs. */
_Atomic shm_ref *index_bucket(struct index *index, const char *text);

/* Finds `text` in the list of words that starts at `first`, or returns NULL. */
struct word *index_find(shm_heap *heap, shm_ref first, const char *text);

/* Prints a file's name, with '?' for whatever a terminal would not show as text. */
void print_name(FILE *stream, const char *name);

#endif

/* The clients file: whether a name's clients still run, and which heap they have.
 *
 * Every client holds a shared lock on the file for as long as its address space lasts (see
 * client/link.c). The record is written before the first lock is granted, so while a lock exists
 * the record describes the heap of its holder. */
#ifndef SHM_BROKER_PRESENCE_H
#define SHM_BROKER_PRESENCE_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

enum presence_kind { PRESENCE_READER, PRESENCE_WRITER };

struct presence_record {
    uint64_t device; /* of the heap's file */
    uint64_t inode;
    uint64_t heap_id;       /* inode numbers are reused */
    char backing[PATH_MAX]; /* empty for a memfd */
};

/* A new read-only description of the clients file, locked, to give to one client. */
int presence_grant(int file, enum presence_kind kind);

bool presence_of(int file, enum presence_kind kind);
bool presence_of_anyone(int file);

/* A record that was never written reads as zeroes, which describe no heap. */
void presence_read(int file, struct presence_record *record);
int presence_write(int file, const struct presence_record *record);

#endif

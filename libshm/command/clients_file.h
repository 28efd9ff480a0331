/* The clients file: whether a name's clients still run, and which heap they have.
 *
 * Every client holds a shared lock on the file for as long as its address space lasts (see
 * client/handle/link.c). The record is written before the first lock is granted, so while a lock
 * exists the record describes the heap of its holder. */
#ifndef SHM_COMMAND_CLIENTS_FILE_H
#define SHM_COMMAND_CLIENTS_FILE_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

enum client_kind { CLIENT_READER, CLIENT_WRITER };

/* The bytes from here on are not locked by clients. */
enum { CLIENTS_FILE_PROBE_BYTE = CLIENT_WRITER + 1, CLIENTS_FILE_FIRST_FREE_BYTE };

struct recorded_heap {
    uint64_t device; /* of the heap's file */
    uint64_t inode;
    uint64_t heap_id;       /* inode numbers are reused */
    char backing[PATH_MAX]; /* empty for a memfd */
};

/* A new read-only description of the clients file, locked, to give to one client. */
int clients_file_grant(int file, enum client_kind kind);

/* Whether a mapping keeps a lock on this file alive, as the clients' locks need. On overlayfs it
 * does not. This tries it, on a byte that no client uses. */
bool clients_file_keeps_locks(int file);

bool clients_file_has(int file, enum client_kind kind);
bool clients_file_has_anyone(int file);

/* A record that was never written reads as zeroes, which describe no heap. */
void clients_file_read(int file, struct recorded_heap *record);
int clients_file_write(int file, const struct recorded_heap *record);

/* A mark that some clients of the recorded heap may have no lock on this file. */
void clients_file_set_incomplete(int file, bool incomplete);
bool clients_file_is_incomplete(int file);

/* True if `fd` is the heap that the record at `context` describes. A heap that is damaged or of
 * another version counts, so that the caller's error is about that. A file that is no heap does
 * not, since it has only reused the inode's number. It can serve as a procfd_filter. */
bool is_recorded_heap(int fd, void *context);

#endif

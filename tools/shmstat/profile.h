/* The heap profile, as one document from which every form of it is made. docs/profiling.md lists
 * its keys. Names and paths in it come from the clients, and may hold anything. */
#ifndef SHMSTAT_PROFILE_H
#define SHMSTAT_PROFILE_H

#include "heap/table/site.h"
#include "tools/shmstat/view.h"

/* A view's gather. It takes no lock and writes nothing to the heap. */
int profile_gather(const struct query *query, json_object *document);

/* Prints a frame's function, or failing that its module and address, as say_name does. */
void profile_say_function(struct screen *screen, json_object *frame);

/* ---- profile_names.c ---- */

/* Whether a frame is one of the many that a C++ container puts between its user and the heap. */
bool profile_is_plumbing(json_object *frame);

/* These print text that is already spelt out, in at most `room` columns, which must be over 3. The
 * first keeps its end. The second first gives up a function's template arguments and return type,
 * and then its parameters. */
void profile_say_end(struct screen *screen, const char *text, size_t room);
void profile_say_briefly(struct screen *screen, const char *name, size_t room);

/* ---- profile_symbols.c ---- */

struct symbols {
    struct symbol_file *files;
};

/* Appends the frames of one of a sound site's return addresses: first the functions that were
 * inlined there, then the one that contains it. `symbols` starts as zeroes. */
void symbols_resolve(struct symbols *symbols, const struct site *site, uint64_t frame,
                     json_object *frames);
void symbols_close(struct symbols *symbols);

enum { MAX_INLINED_FRAMES = 48 }; /* for one return address */

#endif

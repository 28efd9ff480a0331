/* Views. Each gathers a document, which --json prints as it is, and renders it for people.
 * To add one, define it and list it in views.c. Its option, its help, --json and --watch follow. */
#ifndef SHMSTAT_VIEW_H
#define SHMSTAT_VIEW_H

#include "heap/mstats.h"
#include "tools/shmstat/screen.h"
#include "tools/shmstat/target.h"

struct query {
    struct target *target; /* NULL for a view that needs no heap */
    const char *argument;  /* the value of the view's option */
    uint64_t dump_bytes;   /* --bytes */
    bool strict;           /* --strict */
};

struct view {
    const char *option;   /* without its dashes */
    const char *argument; /* what --help calls the option's value; NULL if it takes none */
    const char *help;
    char key; /* switches --watch to this view; 0 for none */
    bool needs_no_heap;

    /* Optional. Exits as wrong usage if the option's value will not do. */
    void (*accept)(const char *argument);
    /* Fills in an empty object. Returns 0; 1 if shmstat is to print it and fail; or -1 with the
     * error set. */
    int (*gather)(const struct query *query, json_object *document);
    void (*render)(struct screen *screen, json_object *document);
};

extern const struct view summary_view, classes_view, clients_view, arenas_view, roots_view,
    hashmaps_view, mutexes_view, profile_view, folded_view, pprof_view, map_view, object_view,
    list_view, check_view;

enum { MOST_VIEWS = 32 };

/* What a kind of collected object adds to the views that are not its own. */
struct kind_view {
    /* For --object. The first puts nothing if the object is of another kind. */
    void (*put_object)(json_object *document, struct heap *heap, shm_ref ref);
    void (*say_object)(struct screen *screen, json_object *document);
    void (*print_metrics)(FILE *out, const char *heap_name, struct heap *heap);
};

extern const struct kind_view hashmap_kind_view;

/* Each ends with NULL. */
extern const struct view *const views[];
extern const struct kind_view *const kind_views[];

/* ---- Parts that several views show ---- */

/* "manual", "collected", "channel", "region" or "none". */
const char *lifetime_name(enum shm_lifetime lifetime);

void put_usage(json_object *parent, const struct usage *usage);

/* "classes": the size classes that have spans, then large objects and regions. */
void put_classes(json_object *parent, const struct mstats *stats);

/* "clients": those that keep the most first. */
void put_clients(json_object *parent, struct heap *heap);

/* "transit_references" and "transit_bytes": pickled references that no one has loaded yet. */
void put_transit(json_object *parent, struct heap *heap);

/* "pid" and "name" of whoever has, or last had, a client slot. */
void put_process(json_object *parent, const struct heap *heap, uint32_t slot);

/* "broker" ("running", "unresponsive" or "missing") and "broker_pid". */
void put_broker(json_object *parent, struct target *target);

/* "holdup" and "holdups", in a document that has "broker". It takes a fifth of a second if it finds
 * any, and no time if no lock is held and no section awaited. */
void put_holdups(json_object *document, struct heap *heap);
void say_holdups(struct screen *screen, json_object *document);

/* A walk over the roots is repeated if their table is replaced meanwhile. */
enum { ROOT_LISTING_ATTEMPTS = 100 };

/* "mutexes": those that are locked, in the order of their refs. */
void put_mutexes(json_object *parent, struct heap *heap);
void say_pending_mutexes(struct screen *screen, json_object *document);

/* ---- Other forms of output ---- */

void prometheus_print(struct target *target, FILE *out);

/* Shows `first` until the user quits. */
int watch(const struct query *query, const struct view *first, int interval_ms);

#endif

/* Who may use the heap, judged by the credentials that the kernel recorded at connect. */
#ifndef SHM_BROKER_COMMON_ACCESS_H
#define SHM_BROKER_COMMON_ACCESS_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

enum { ACCESS_MAX_RULES = 64 };

/* Each level includes those before it. */
enum access { ACCESS_NONE, ACCESS_READ, ACCESS_WRITE, ACCESS_CONTROL };

enum access_subject { ACCESS_USER, ACCESS_GROUP };

struct access_rule {
    enum access_subject subject;
    id_t id;
    enum access level;
};

struct access_rules {
    size_t count;
    struct access_rule rule[ACCESS_MAX_RULES];
};

/* Adds "WHO", "WHO:rw" or "WHO:ro", where WHO is a name or a number. */
int access_allow(struct access_rules *rules, enum access_subject subject, const char *text);

bool access_has_readers(const struct access_rules *rules);

/* shmd's own user and root get ACCESS_CONTROL. For anyone else, a rule that names the user
 * decides. If there is none, the most generous rule for one of their groups does. Stores the
 * peer's user in `uid`. */
enum access access_of_peer(const struct access_rules *rules, int socket, uid_t *uid);

#endif

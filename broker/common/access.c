/* Who may use the heap. Names are looked up at the start, so admission never waits for NSS. */
#include "broker/common/access.h"

#include <bsd/stdlib.h>
#include <errno.h>
#include <grp.h>
#include <limits.h>
#include <pwd.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "os/error.h"

static int look_up(enum access_subject subject, const char *name, id_t *id)
{
    const char *not_a_number = NULL;
    *id = (id_t)strtonum(name, 0, UINT32_MAX - 1, &not_a_number);
    if (!not_a_number)
        return 0;
    const struct passwd *user = subject == ACCESS_USER ? getpwnam(name) : NULL;
    const struct group *group = subject == ACCESS_GROUP ? getgrnam(name) : NULL;
    if (!user && !group)
        return error_set(EINVAL, "there is no %s '%s'; give a name that exists, or a number",
                         subject == ACCESS_USER ? "user" : "group", name);
    *id = user ? user->pw_uid : group->gr_gid;
    return 0;
}

int access_allow(struct access_rules *rules, enum access_subject subject, const char *text)
{
    if (rules->count == ACCESS_MAX_RULES)
        return error_set(E2BIG, "at most %d users and groups can be listed; allow a group instead",
                         ACCESS_MAX_RULES);
    const char *mode = strchrnul(text, ':');
    if (*mode && strcmp(mode, ":ro") != 0 && strcmp(mode, ":rw") != 0)
        return error_set(EINVAL, "'%s' is not a kind of access; write ':ro' or ':rw'", mode);
    char name[LOGIN_NAME_MAX];
    (void)snprintf(name, sizeof name, "%.*s", (int)(mode - text), text);
    struct access_rule rule = {subject, 0, strcmp(mode, ":ro") == 0 ? ACCESS_READ : ACCESS_WRITE};
    if (look_up(subject, name, &rule.id) < 0)
        return -1;
    rules->rule[rules->count++] = rule;
    return 0;
}

bool access_has_readers(const struct access_rules *rules)
{
    for (size_t i = 0; i < rules->count; i++)
        if (rules->rule[i].level == ACCESS_READ)
            return true;
    return false;
}

/* Returns `level`, or what the rules give to `id` if that is higher. */
static enum access raised_by(const struct access_rules *rules, enum access_subject subject, id_t id,
                             enum access level)
{
    for (const struct access_rule *rule = rules->rule; rule < rules->rule + rules->count; rule++)
        if (rule->subject == subject && rule->id == id && rule->level > level)
            level = rule->level;
    return level;
}

static enum access access_by_groups(const struct access_rules *rules, int socket, gid_t primary)
{
    static gid_t groups[NGROUPS_MAX];
    socklen_t size = sizeof groups;
    if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups, &size) < 0)
        size = 0;
    enum access level = raised_by(rules, ACCESS_GROUP, primary, ACCESS_NONE);
    for (size_t i = 0; i < size / sizeof *groups; i++)
        level = raised_by(rules, ACCESS_GROUP, groups[i], level);
    return level;
}

enum access access_of_peer(const struct access_rules *rules, int socket, uid_t *uid)
{
    struct ucred peer = {.uid = (uid_t)-1};
    socklen_t size = sizeof peer;
    bool known = getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0;
    *uid = peer.uid;
    if (!known)
        return ACCESS_NONE;
    if (peer.uid == geteuid() || peer.uid == 0)
        return ACCESS_CONTROL;
    enum access level = raised_by(rules, ACCESS_USER, peer.uid, ACCESS_NONE);
    return level != ACCESS_NONE ? level : access_by_groups(rules, socket, peer.gid);
}

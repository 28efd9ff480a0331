/* The work that the broker does for each kind of object. Channels need none. */
#include "broker/kinds/jobs.h"

bool kind_audits_step(struct kind_audits *audits, struct heap *heap)
{
    return map_audit_step(&audits->maps, heap);
}

enum step kind_chores_step(struct kind_chores *chores, struct heap *heap)
{
    return map_sweeper_step(&chores->maps, heap);
}

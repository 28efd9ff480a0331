/* What the others do while a victim is stopped. All of it must succeed, and none of it may sleep.
 *
 * They allocate and free objects of every size and lifetime, use a channel and a finalizer, and
 * change roots until their table is rebuilt. They also run whole collections and a trim, unless the
 * victim is the broker, or its scenario has opened a section. */
#ifndef TESTS_CRASH_OVERTAKE_H
#define TESTS_CRASH_OVERTAKE_H

#include "tests/crash/scenario.h"

/* A stale colour or cell is harmless in some states and not in others. So the variants differ in
 * which colour is black and which stage the collector is in when the victim goes on, and in whether
 * the victim's own root has been changed and changed back. */
enum { OVERTAKING_VARIANTS = 12 };

/* A victim that has taken no more steps than this has seen none of the heap's tables in its call.
 */
uint32_t steps_before_a_table(const struct trace *trace);

void overtake(const struct scenario *scenario, unsigned variant, bool has_seen_a_table);

#endif

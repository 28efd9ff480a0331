/* What the survivor of every kill checks. */
#ifndef TESTS_CRASH_SURVIVOR_H
#define TESTS_CRASH_SURVIVOR_H

#include "tests/crash/scenario.h"

/* Who comes first to what the victim left. */
enum first_comer { SURVIVOR_FIRST, BROKER_FIRST };

/* Gives the survivor objects of its own, before there is a victim. */
void survivor_settle_in(void);

/* The others have overtaken a victim, which is still stopped. */
void survivor_check_stopped(void);

/* That victim has since finished its call, and lives. What it was given must be its own. */
void survivor_check_finished(void);

void survivor_check(const struct scenario *scenario, enum first_comer first_comer);

#endif

/* The views, and the kinds of object that add to other views. */
#include "tools/shmstat/view.h"

/* clang-format off */
const struct view *const views[] = {
    &summary_view,
    &classes_view,
    &clients_view,
    &arenas_view,
    &roots_view,
    &hashmaps_view,
    &mutexes_view,
    &profile_view,
    &folded_view,
    &pprof_view,
    &map_view,
    &object_view,
    &list_view,
    &check_view,
    NULL,
};
/* clang-format on */

_Static_assert(sizeof views / sizeof(void *) <= MOST_VIEWS, "main.c has room for their options");

const struct kind_view *const kind_views[] = {&hashmap_kind_view, NULL};

/* The verifier's checks for each kind of collected object. */
#include "inspect/examine.h"

static const struct kind_checks plain_checks = {0};

static const struct kind_checks *const kinds[OBJECT_KINDS] = {
    [OBJECT_PLAIN] = &plain_checks,
    [OBJECT_MAP] = &map_checks,
    [OBJECT_CHANNEL] = &channel_checks,
};

const struct kind_checks *kind_checks_of(uint8_t collected_slot)
{
    return kinds[slot_kind(collected_slot)];
}

void verify_kinds(struct verifier *verifier)
{
    for (unsigned i = 0; i < OBJECT_KINDS; i++)
        if (kinds[i] && kinds[i]->verify_all)
            kinds[i]->verify_all(verifier);
}

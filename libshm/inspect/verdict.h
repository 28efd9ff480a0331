/* What the verifier reports about a heap. */
#ifndef SHM_INSPECT_VERDICT_H
#define SHM_INSPECT_VERDICT_H

#include <stdint.h>

enum { VERIFY_TEXT_BYTES = 240, VERIFY_MAX_FINDINGS = 32 };

/* Sentences that begin with a place. They hold no text from the heap, so they are safe to print. */
struct findings {
    unsigned count; /* at most VERIFY_MAX_FINDINGS */
    char texts[VERIFY_MAX_FINDINGS][VERIFY_TEXT_BYTES];
};

struct verdict {
    struct findings damage;    /* the verifier stops when this is full */
    struct findings unchecked; /* what changed too fast to be judged; not damage */
    uint64_t spans, records;   /* how many were looked at */
};

#endif

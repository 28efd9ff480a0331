/* The order of the verifier's checks. */
#include "inspect/verify.h"

#include <errno.h>
#include <sys/mman.h>

#include "inspect/examine.h"
#include "os/clock.h"
#include "os/error.h"

#define PATIENCE_IN_ALL (2 * SECOND)

static void verify_owners(struct verifier *verifier)
{
    verify_spans(verifier);
    verify_tables(verifier);
}

static int verify_all(struct verifier *verifier)
{
    uint64_t claims_bytes =
        (uint64_t)verifier->heap->records.end * RECORDS_PER_PAGE * sizeof *verifier->claims;
    verifier->claims = sparse_table(claims_bytes);
    if (!verifier->claims)
        return -1;
    verify_locks(verifier);
    verify_header(verifier);
    verify_first_holds(verifier);
    int result = verify_records(verifier, verify_owners);
    verify_pages(verifier);
    verify_kinds(verifier);
    munmap(verifier->claims, claims_bytes);
    if (result != 0 || !verifier->mirror.error)
        return result;
    errno = verifier->mirror.error;
    return error_from_errno("cannot read the heap's file");
}

int verify_heap(struct heap *heap, enum verify_mode mode, struct verdict *verdict)
{
    struct verifier verifier = {
        .heap = &verifier.mirror.heap,
        .live = heap,
        .strict = mode == VERIFY_STRICT,
        .verdict = verdict,
        .patience = PATIENCE_IN_ALL,
    };
    *verdict = (struct verdict){0};
    if (mirror_open(&verifier.mirror, heap) != 0)
        return -1;
    int result = verify_all(&verifier);
    mirror_close(&verifier.mirror);
    return result;
}

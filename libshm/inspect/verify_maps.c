/* Checks of maps: their links, segments and entries.
 *
 * Writers take no lock, and free a part as soon as they have unlinked it. So a fault in a segment
 * counts only if the segment and its link read the same afterwards. */
#include <string.h>

#include "heap/map/trie.h"
#include "inspect/examine.h"

/* A link of a map, named so that it fits a check's item. */
struct position {
    shm_ref map;
    uint32_t path; /* the first that leads through it */
    unsigned depth;
};

enum { DEPTH_BITS = 3, POSITION_BITS = MAP_PATH_BITS + DEPTH_BITS };

static uint64_t item_of(struct position at)
{
    return at.map / CACHE_LINE << POSITION_BITS | at.path << DEPTH_BITS | at.depth;
}

static struct position position_of(uint64_t item)
{
    return (struct position){(item >> POSITION_BITS) * CACHE_LINE,
                             item >> DEPTH_BITS & (MAP_PATHS - 1), item % (1 << DEPTH_BITS)};
}

union segment_copy {
    struct map_segment segment;
    char bytes[CACHE_LINE << SHAPE_LARGEST];
};

struct entry_copy {
    struct map_part part;
    uint32_t size;
    uint16_t key_size, generation;
    uint64_t words[3];
};

struct segment_check {
    struct verifier *verifier;
    struct position at;
    uint64_t link;
    uint32_t cells;
    uint64_t entries, bytes;
    uint8_t secret[MAP_SECRET_BYTES];
    char key[UINT16_MAX], other_key[UINT16_MAX];
    union segment_copy copy;
};

/* A link below a node. It reads as 0 if a link above it does not lead to one. */
static uint64_t read_link(struct verifier *verifier, struct position at)
{
    uint64_t link;
    mirror_read(&verifier->mirror, at.map + offsetof(struct map_header, root), &link, sizeof link);
    for (unsigned depth = 0; depth < at.depth; depth++) {
        if (link_shape(link) != SHAPE_NODE)
            return 0;
        uint64_t offset =
            offsetof(struct map_node, links) + map_digit(at.path, depth) * sizeof link;
        mirror_read(&verifier->mirror, link_ref(link) + offset, &link, sizeof link);
    }
    return link;
}

/* The size of the part at `ref`, or 0 if there is none. The mirror's copy of the slot's byte is
 * often older than the part, and then the byte is read afresh. */
static uint64_t size_of_part(struct verifier *verifier, shm_ref ref)
{
    struct object object = {0};
    if (mirror_object(&verifier->mirror, ref, &object) != SHM_LIFETIME_NONE || !object.slot ||
        ref != object.view.start + object.index * object.view.elemsize)
        return 0;
    if (!slot_is_map_part(object.state))
        mirror_read(&verifier->mirror, heap_offset_of(verifier->heap, object.slot), &object.state,
                    1);
    return slot_is_map_part(object.state) ? object.view.elemsize : 0;
}

static bool is_on_path(struct position at, uint32_t path)
{
    return path - at.path < map_paths_at(at.depth);
}

static uint64_t cell_at(const struct segment_check *check, uint32_t index)
{
    return index == link_removed(check->link) ? MAP_TOMBSTONE : check->copy.segment.cells[index];
}

/* Entries lie in no order, and a system call for each would take many times as long as its check.
 * So one is read through the mapping, as any reader of the map would, if it lies within a live part
 * and the live cell still names it. Its memory is then in use, and is no hole to be filled. */
static void read_from_entry(struct segment_check *check, uint32_t index, uint64_t room,
                            uint64_t offset, void *buffer, size_t bytes)
{
    const char *base = check->verifier->live->base;
    const struct map_segment *segment = (const void *)(base + link_ref(check->link));
    uint64_t cell = cell_at(check, index);
    if (offset + bytes <= room &&
        ((load_acquire(&segment->cells[index]) ^ cell) & ~MAP_CELL_FLAGS) == 0)
        memcpy(buffer, base + cell_ref(cell) + offset, bytes);
    else
        mirror_read(&check->verifier->mirror, cell_ref(cell) + offset, buffer, bytes);
}

/* `room` is the size of the entry's slot, or 0 if it has none. */
static void read_entry(struct segment_check *check, uint32_t index, uint64_t room,
                       struct entry_copy *entry, char *key)
{
    read_from_entry(check, index, room, 0, entry, sizeof *entry - sizeof entry->words);
    uint64_t start = map_entry_bytes(entry->part.flags, MAP_LEAST_ENTRY, 0) - MAP_LEAST_ENTRY;
    read_from_entry(check, index, room, sizeof(struct map_entry), entry->words,
                    start - sizeof(struct map_entry));
    read_from_entry(check, index, room, start, key, entry->key_size);
}

/* What keeps a probe for the key, which is in check->key, from coming to its cell; or NULL. */
static const char *probe_fault(struct segment_check *check, uint32_t index, uint16_t key_size)
{
    uint16_t fingerprint = cell_fingerprint(cell_at(check, index));
    for (uint32_t at = fingerprint_home(fingerprint, check->cells); at != index;
         at = (at + 1) % check->cells) {
        uint64_t cell = cell_at(check, at);
        struct entry_copy other;
        if (cell_is_empty(cell))
            return "lies beyond an empty cell";
        if (!cell_ref(cell) || cell_fingerprint(cell) != fingerprint)
            continue;
        read_entry(check, at, size_of_part(check->verifier, cell_ref(cell)), &other,
                   check->other_key);
        if (other.key_size == key_size && memcmp(check->key, check->other_key, key_size) == 0)
            return "has the same key as another";
    }
    return NULL;
}

static const char *value_fault(struct segment_check *check, const struct entry_copy *entry)
{
    const uint64_t *word = entry->words;
    struct object object;
    if (entry->part.flags & MAP_EXPIRES &&
        *word++ < (check->copy.segment.earliest & ~MAP_EARLIEST_STAMP))
        return "expires before its segment says that any does";
    if (!(entry->part.flags & MAP_REFERS))
        return NULL;
    check->bytes += word[1];
    if (!lifetime_is_collected(mirror_object(&check->verifier->mirror, word[0], &object)))
        return "refers to something that is not a collected object";
    return reference_fault(check->verifier, word[0])
               ? "refers to an object that the collector has not marked"
               : NULL;
}

static const char *entry_fault(struct segment_check *check, uint32_t index)
{
    uint64_t cell = cell_at(check, index), room = size_of_part(check->verifier, cell_ref(cell));
    struct entry_copy entry;
    struct map_key key;
    if (room == 0)
        return "is not a live part of a map";
    read_entry(check, index, room, &entry, check->key);
    uint64_t size = map_entry_bytes(entry.part.flags, entry.key_size, entry.size);
    if (entry.part.map != check->at.map || entry.part.kind != MAP_ENTRY ||
        entry.part.flags & ~(MAP_EXPIRES | MAP_REFERS))
        return "does not begin as an entry of this map";
    if (size > room)
        return "is longer than its slot";
    map_key_init(&key, check->secret, check->key, entry.key_size);
    if (key.path != entry.part.path || key.fingerprint != entry.part.fingerprint ||
        key.fingerprint != cell_fingerprint(cell) || !is_on_path(check->at, key.path))
        return "has a key whose hash does not lead here";
    check->entries++;
    check->bytes += slot_bytes_for(size);
    const char *what = value_fault(check, &entry);
    return what ? what : probe_fault(check, index, entry.key_size);
}

static void prefetch_entries(const struct segment_check *check)
{
    shm_ref refs[MAP_MOST_CELLS];
    size_t count = 0;
    for (uint32_t index = 0; index < check->cells; index++) {
        refs[count] = cell_ref(cell_at(check, index));
        count += refs[count] != 0;
    }
    mirror_prefetch_objects(&check->verifier->mirror, refs, count);
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(check->verifier->live->base + refs[i]);
}

static bool check_cells(struct segment_check *check)
{
    const struct map_segment *segment = &check->copy.segment;
    prefetch_entries(check);
    for (uint32_t index = 0; index < check->cells; index++) {
        shm_ref ref = cell_ref(cell_at(check, index));
        const char *what = ref ? entry_fault(check, index) : NULL;
        if (what)
            return fault(check->verifier, "map %#" PRIx64 ": its entry %#" PRIx64 " %s",
                         check->at.map, ref, what);
    }
    if (tally_is_exact(segment->tally) && (tally_entries(segment->tally) != check->entries ||
                                           (uint64_t)segment->bytes != check->bytes))
        return fault(check->verifier,
                     "map %#" PRIx64 ": its segment %#" PRIx64 " has %" PRIu64
                     " entries of %" PRIu64 " bytes, but counts %u of %" PRId64,
                     check->at.map, link_ref(check->link), check->entries, check->bytes,
                     tally_entries(segment->tally), (int64_t)segment->bytes);
    return true;
}

static bool has_changed(struct segment_check *check)
{
    union segment_copy now;
    size_t bytes = shape_bytes(link_shape(check->link));
    mirror_read(&check->verifier->mirror, link_ref(check->link), &now, bytes);
    for (uint32_t index = 0; index < check->cells; index++)
        now.segment.cells[index] ^=
            (now.segment.cells[index] ^ check->copy.segment.cells[index]) & MAP_CELL_FLAGS;
    return memcmp(&now, &check->copy, bytes) != 0;
}

static bool check_segment(struct verifier *verifier, struct position at, uint64_t link)
{
    struct segment_check check;
    check.verifier = verifier;
    check.at = at;
    check.link = link;
    check.cells = shape_cells(link_shape(link));
    check.entries = check.bytes = 0;
    mirror_read(&verifier->mirror, at.map + offsetof(struct map_header, secret), check.secret,
                sizeof check.secret);
    mirror_read(&verifier->mirror, link_ref(link), &check.copy, shape_bytes(link_shape(link)));
    return check_cells(&check) || has_changed(&check);
}

static bool check_part(struct verifier *verifier, struct position at, uint64_t link)
{
    unsigned shape = link_shape(link);
    struct map_part part;
    if (size_of_part(verifier, link_ref(link)) < shape_bytes(shape) ||
        (shape == SHAPE_NODE && at.depth == MAP_MAX_DEPTH))
        return fault(verifier, "map %#" PRIx64 ": its link %#" PRIx64 " leads to no part that fits",
                     at.map, link);
    mirror_read(&verifier->mirror, link_ref(link), &part, sizeof part);
    if (part.map != at.map || part.kind != (shape == SHAPE_NODE ? MAP_NODE : MAP_SEGMENT) ||
        part.depth != at.depth || !is_on_path(at, part.path))
        return fault(verifier,
                     "map %#" PRIx64 ": its part %#" PRIx64 " says that it lies elsewhere", at.map,
                     link_ref(link));
    return shape == SHAPE_NODE || check_segment(verifier, at, link);
}

/* The map may have become garbage since it was found. */
static bool is_live_map(struct verifier *verifier, shm_ref map)
{
    struct object object;
    uint64_t state = gc_state(verifier->heap);
    return mirror_object(&verifier->mirror, map, &object) == SHM_LIFETIME_COLLECTED &&
           object.state & SLOT_MAP && (gc_is_marking(state) || !gc_is_white(object.state, state));
}

static bool check_link(struct verifier *verifier, uint64_t item)
{
    struct position at = position_of(item);
    uint64_t link = is_live_map(verifier, at.map) ? read_link(verifier, at) : 0;
    return link_shape(link) == SHAPE_NONE || check_part(verifier, at, link) ||
           read_link(verifier, at) != link;
}

static uint64_t count_entries(struct verifier *verifier, uint64_t link)
{
    union segment_copy copy;
    uint64_t entries = 0;
    mirror_read(&verifier->mirror, link_ref(link), &copy, shape_bytes(link_shape(link)));
    for (uint32_t index = 0; index < shape_cells(link_shape(link)); index++)
        entries += cell_ref(copy.segment.cells[index]) && index != link_removed(link);
    return entries;
}

/* Checks every link of a map, depth first. Returns the number of its parts. */
static uint64_t verify_map(struct verifier *verifier, shm_ref map)
{
    const struct verdict *verdict = verifier->verdict;
    uint64_t parts = 0;
    for (struct position at = {.map = map};
         at.path < MAP_PATHS && !verifier_has_had_enough(verifier);) {
        uint64_t link = read_link(verifier, at), findings = verdict->damage.count;
        examine(verifier, check_link, item_of(at));
        if (!is_live_map(verifier, map))
            break;
        unsigned shape = verdict->damage.count == findings ? link_shape(link) : SHAPE_NONE;
        parts += shape != SHAPE_NONE;
        if (shape == SHAPE_NODE && at.depth < MAP_MAX_DEPTH) {
            at.depth++;
            continue;
        }
        if (shape != SHAPE_NONE && shape != SHAPE_NODE && verifier->strict)
            parts += count_entries(verifier, link);
        at.path += map_paths_at(at.depth);
        while (at.depth > 0 && at.path % map_paths_at(at.depth - 1) == 0)
            at.depth--;
    }
    return parts;
}

static bool check_no_part_is_lost(struct verifier *verifier, uint64_t linked)
{
    const struct maps *maps = &verifier->heap->header->maps;
    uint64_t parts = 0;
    for (uint32_t id = 1; id < heap_span_count(verifier->heap); id++) {
        struct span_view view;
        if (mirror_span(&verifier->mirror, id, &view) && view.kind != SPAN_REGION)
            for (uint32_t index = 0; index < view.nelems; index++)
                parts += slot_is_map_part(view.slots[index]);
    }
    if (parts == linked || maps->audits_wanted != maps->audits_done)
        return true;
    return fault(verifier,
                 "the maps lead to %" PRIu64 " parts, but there are %" PRIu64
                 ", and no audit has been asked for",
                 linked, parts);
}

static void verify_maps(struct verifier *verifier)
{
    uint64_t linked = 0, findings = verifier->verdict->damage.count;
    if (!verifier->heap->header->maps.in_use)
        return;
    for (uint32_t id = 1; id < heap_span_count(verifier->heap); id++) {
        struct span_view view;
        if (!mirror_span(&verifier->mirror, id, &view))
            continue;
        for (uint64_t maps = maps_in_span(verifier->heap, id, &view); maps; maps &= maps - 1)
            linked +=
                verify_map(verifier, view.start + (unsigned)__builtin_ctzll(maps) * view.elemsize);
    }
    if (verifier->strict && verifier->verdict->damage.count == findings)
        examine(verifier, check_no_part_is_lost, linked);
}

static const char *span_fault(const struct span_view *view)
{
    return view->elemsize == sizeof(struct map_header) && span_class_is_scan(view->span_class)
               ? NULL
               : "is a map, which this span cannot have";
}

const struct kind_checks map_checks = {.span_fault = span_fault, .verify_all = verify_maps};

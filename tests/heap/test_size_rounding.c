/* The size classes as they are compiled: which one a size gets, its alignment and its waste. */
#include "heap/base/sizeclasses.h"
#include "tests/support/support.h"

START_TEST(sizes_round_to_the_known_classes)
{
    static const struct {
        uint32_t size, rounded;
    } rows[] = {
        {0, 8},       {1, 8},       {8, 8},         {9, 16},        {17, 24},
        {25, 32},     {33, 48},     {129, 144},     {1024, 1024},   {1025, 1152},
        {2049, 2304}, {4097, 4864}, {28672, 28672}, {28673, 32768}, {32768, 32768},
    };
    for (size_t i = 0; i < COUNT_OF(rows); i++)
        require_eq(size_classes[size_class_of(rows[i].size)].size, rows[i].rounded);
}
END_TEST

START_TEST(every_size_gets_the_smallest_class_that_fits)
{
    unsigned smallest = 1;
    for (size_t size = 0; size <= MAX_SMALL_SIZE; size++) {
        smallest += size > size_classes[smallest].size;
        require_eq(size_class_of(size), smallest);
    }
    require_eq(smallest, SIZE_CLASSES - 1);
}
END_TEST

START_TEST(classes_are_aligned_to_16_but_for_8_and_24)
{
    for (unsigned i = 1; i < SIZE_CLASSES; i++) {
        uint32_t size = size_classes[i].size;
        require_msg(size % 16 == 0 || size == 8 || size == 24, "%u is misaligned", size);
    }
}
END_TEST

START_TEST(rounding_wastes_under_16_bytes_or_under_a_sixth)
{
    for (unsigned i = 1; i < SIZE_CLASSES; i++) {
        uint32_t waste = size_classes[i].size - size_classes[i - 1].size - 1;
        require_msg(waste < 16 || 6 * waste < size_classes[i].size, "%u wastes %u bytes",
                    size_classes[i].size, waste);
    }
}
END_TEST

START_TEST(slots_fill_all_but_an_eighth_of_a_span)
{
    for (unsigned i = 1; i < SIZE_CLASSES; i++) {
        const struct size_class *info = &size_classes[i];
        uint64_t span_bytes = info->npages * PAGE_BYTES;
        require_eq(info->nelems, span_bytes / info->size);
        require_le(span_bytes % info->size, span_bytes / 8);
    }
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "size_rounding", sizes_round_to_the_known_classes,
        every_size_gets_the_smallest_class_that_fits, classes_are_aligned_to_16_but_for_8_and_24,
        rounding_wastes_under_16_bytes_or_under_a_sixth, slots_fill_all_but_an_eighth_of_a_span);
}

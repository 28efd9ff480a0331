// Boost.Interprocess as the allocator under test: the algorithm and the lock of
// managed_shared_memory, over a memfd so that a killed run leaves nothing in /dev/shm.
#define BENCH_BOOST
extern "C" {
#include "allocator.h"
}

#include <boost/interprocess/managed_external_buffer.hpp>
#include <boost/interprocess/sync/mutex_family.hpp>

#include <cerrno>
#include <cstring>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

namespace
{
namespace ipc = boost::interprocess;
using segment_type =
    ipc::basic_managed_external_buffer<char, ipc::rbtree_best_fit<ipc::mutex_family>,
                                       ipc::iset_index>;

constexpr size_t segment_bytes = 4 * GIB;
constexpr uint64_t stat_block_bytes = 512;

int file;
segment_type::segment_manager *segment;
} // namespace

const bool allocator_is_shared = true;

void allocator_open()
{
    file = memfd_create("boost", MFD_CLOEXEC);
    if (file < 0 || ftruncate(file, segment_bytes) != 0)
        fail("cannot make a segment: %s", strerror(errno));
    void *memory = mmap(nullptr, segment_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED)
        fail("cannot map the segment: %s", strerror(errno));
    static segment_type managed(ipc::create_only, memory, segment_bytes);
    segment = managed.get_segment_manager();
}

void allocator_close()
{
    close(file);
}

uint64_t allocator_shared_bytes()
{
    struct stat status = {};
    if (fstat(file, &status) != 0)
        fail("cannot size the segment: %s", strerror(errno));
    return static_cast<uint64_t>(status.st_blocks) * stat_block_bytes;
}

const char *allocator_error()
{
    return "the segment is full";
}

object_ref object_alloc(size_t size)
{
    return segment->allocate(size, std::nothrow);
}

// Boost has no realloc. This is what its containers do: expand in place, or else move.
object_ref object_realloc(object_ref object, size_t size)
{
    const size_t old_size = segment->size(object);
    if (size <= old_size)
        return object;
    char *reuse = static_cast<char *>(object);
    size_t received = size;
    char *grown = segment->allocation_command<char>(
        ipc::expand_fwd | ipc::allocate_new | ipc::nothrow_allocation, size, received, reuse);
    if (grown && grown != object) {
        memcpy(grown, object, old_size);
        object_free(object);
    }
    return grown;
}

void object_free(object_ref object)
{
    segment->deallocate(object);
}

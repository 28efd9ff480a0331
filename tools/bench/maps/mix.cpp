// One mix of gets and sets, on libshm's map and on three others. Keys have 16 bytes, and values of
// 100 bytes are copied in and out. Every key is there from the start, and each value that is read
// is checked. The answer is the calls that all workers make in a second.
extern "C" {
#include "tools/bench/maps/workers.h"
}

#include <shm/map.h>

#include <boost/interprocess/allocators/allocator.hpp>
#include <boost/interprocess/managed_external_buffer.hpp>
#include <boost/interprocess/sync/interprocess_mutex.hpp>
#include <boost/unordered_map.hpp>
#include <libcuckoo/cuckoohash_map.hh>
#include <lmdb.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include <array>
#include <cstring>
#include <mutex>
#include <string>
#include <sys/mman.h>
#include <unistd.h>

namespace
{
using value = std::array<char, VALUE_BYTES>;

struct key_hash {
    size_t operator()(const key &of) const { return XXH3_64bits(&of, sizeof of); }
};

struct key_equal {
    bool operator()(const key &a, const key &b) const { return memcmp(&a, &b, sizeof a) == 0; }
};

// A store is made and filled in the first process. Each worker then calls join.
struct libshm_store {
    static constexpr worker_kind workers = PROCESSES;
    shm_heap *heap = shm_attach(nullptr, 0);
    shm_ref map = heap ? shm_map_new(heap, option("max_bytes")) : 0;

    void filled() {}
    void join() {}

    void get(const key &at, value &out) const
    {
        if (shm_map_get(heap, map, &at, sizeof at, &out, sizeof out) != sizeof out)
            fail("%s", shm_last_error());
    }

    void set(const key &at, const value &in) const
    {
        if (shm_map_set(heap, map, &at, sizeof at, &in, sizeof in, 0) != 0)
            fail("%s", shm_last_error());
    }
};

// Keys and values lie in the buckets, so it never allocates. That is libcuckoo at its best.
struct cuckoo_store {
    static constexpr worker_kind workers = THREADS;
    libcuckoo::cuckoohash_map<key, value, key_hash, key_equal> map;

    void filled() {}
    void join() {}

    void get(const key &at, value &out) const
    {
        if (!map.find(at, out))
            fail("a key is lost");
    }

    void set(const key &at, const value &in) { map.insert_or_assign(at, in); }
};

// One transaction for each call, in a file that lies in memory and is never synced.
struct lmdb_store {
    static constexpr worker_kind workers = PROCESSES;
    std::string path = "/dev/shm/libshm-bench-" + std::to_string(getpid());
    MDB_env *environment = nullptr;
    MDB_txn *reading = nullptr;
    MDB_dbi table = 0;

    static void check(int code)
    {
        if (code != 0)
            fail("LMDB: %s", mdb_strerror(code));
    }

    void open()
    {
        check(mdb_env_create(&environment));
        check(mdb_env_set_mapsize(environment, 4 * GIB));
        check(mdb_env_open(environment, path.c_str(),
                           MDB_NOSUBDIR | MDB_NOSYNC | MDB_NOMETASYNC | MDB_WRITEMAP, 0600));
        check(mdb_txn_begin(environment, nullptr, MDB_RDONLY, &reading));
        check(mdb_dbi_open(reading, nullptr, 0, &table));
        mdb_txn_reset(reading);
    }

    lmdb_store() { open(); }

    // An environment must not be used across a fork.
    void filled() const
    {
        mdb_txn_abort(reading);
        mdb_env_close(environment);
    }

    void join()
    {
        open();
        workers_meet();
        unlink(path.c_str());
        unlink((path + "-lock").c_str());
    }

    void get(key at, value &out) const
    {
        MDB_val name = {sizeof at, &at}, found;
        check(mdb_txn_renew(reading));
        check(mdb_get(reading, table, &name, &found));
        memcpy(&out, found.mv_data, sizeof out);
        mdb_txn_reset(reading);
    }

    void set(key at, value in) const
    {
        MDB_val name = {sizeof at, &at}, data = {sizeof in, &in};
        MDB_txn *writing;
        check(mdb_txn_begin(environment, nullptr, 0, &writing));
        check(mdb_put(writing, table, &name, &data, 0));
        check(mdb_txn_commit(writing));
    }
};

// An unordered map in a shared segment, under one mutex.
struct boost_store {
    static constexpr worker_kind workers = PROCESSES;
    static constexpr size_t segment_bytes = GIB;
    using segment_type = boost::interprocess::managed_external_buffer;
    using allocator =
        boost::interprocess::allocator<std::pair<const key, value>, segment_type::segment_manager>;
    using map_type = boost::unordered_map<key, value, key_hash, key_equal, allocator>;
    using mutex_type = boost::interprocess::interprocess_mutex;

    static void *map_segment()
    {
        void *memory = mmap(nullptr, segment_bytes, PROT_READ | PROT_WRITE,
                            MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        if (memory == MAP_FAILED)
            fail("cannot map the segment");
        return memory;
    }

    segment_type segment{boost::interprocess::create_only, map_segment(), segment_bytes};
    map_type *map = segment.construct<map_type>("map")(allocator(segment.get_segment_manager()));
    mutex_type *mutex = segment.construct<mutex_type>("mutex")();

    void filled() {}
    void join() {}

    void get(const key &at, value &out) const
    {
        std::lock_guard<mutex_type> lock(*mutex);
        out = map->at(at);
    }

    void set(const key &at, const value &in) const
    {
        std::lock_guard<mutex_type> lock(*mutex);
        (*map)[at] = in;
    }
};

constexpr size_t drawn_calls = 1 << 20, chunk_calls = 1 << 10;
constexpr uint32_t is_set = 1U << 31;

template <class Store>
Store *store;

// A value begins and ends with its key's number.
template <class Store>
void call(uint32_t drawn, value &buffer)
{
    uint32_t number = drawn & ~is_set, first, last;
    char *end = buffer.data() + sizeof buffer - sizeof number;
    if (drawn & is_set) {
        memcpy(buffer.data(), &number, sizeof number);
        memcpy(end, &number, sizeof number);
        store<Store>->set(key_numbered(number), buffer);
        return;
    }
    store<Store>->get(key_numbered(number), buffer);
    memcpy(&first, buffer.data(), sizeof first);
    memcpy(&last, end, sizeof last);
    if (first != number || last != number)
        fail("a value is wrong");
}

template <class Store>
double work(unsigned index)
{
    uint64_t seed = index + 1, calls = 0, sets = option("sets");
    uint32_t *drawn = draw_numbers(drawn_calls, static_cast<uint32_t>(option("keys")),
                                   static_cast<double>(option("skew")) / 100, random_next(&seed));
    for (size_t i = 0; i < drawn_calls; i++)
        drawn[i] |= random_uniform(&seed, 0, 99) < sets ? is_set : 0;
    value buffer = {};
    auto rate_for = [&](uint64_t milliseconds) {
        workers_meet();
        uint64_t start = now_ns(), before = calls;
        do
            for (size_t i = 0; i < chunk_calls; i++)
                call<Store>(drawn[calls++ % drawn_calls], buffer);
        while (now_ns() < start + milliseconds * NS_PER_MS);
        return static_cast<double>(calls - before) * NS_PER_SECOND / ns_since(start);
    };
    store<Store>->join();
    // A new process has to fault the pages in, which is not what is being timed.
    for (uint32_t number = 0, keys = static_cast<uint32_t>(option("keys")); number < keys; number++)
        call<Store>(number, buffer);
    rate_for(option("warm_ms"));
    double rate = rate_for(option("ms"));
    free(drawn);
    return rate;
}

template <class Store>
void run()
{
    static Store made;
    value buffer = {};
    store<Store> = &made;
    for (uint32_t number = 0, keys = static_cast<uint32_t>(option("keys")); number < keys; number++)
        call<Store>(number | is_set, buffer);
    made.filled();
    answer("per_second",
           workers_run(Store::workers, static_cast<unsigned>(option("workers")), work<Store>));
}

#define OPTIONS "keys=200000 sets=5 skew=0 workers=2 warm_ms=100 ms=1000"

const command commands[] = {
    {"libshm", run<libshm_store>, OPTIONS " max_bytes=0"},
    {"libcuckoo", run<cuckoo_store>, OPTIONS},
    {"lmdb", run<lmdb_store>, OPTIONS},
    {"boost", run<boost_store>, OPTIONS},
};
} // namespace

int main(int argc, char **argv)
{
    command_parse(argc, argv, commands, COUNT_OF(commands))->run();
    answer_print();
    return 0;
}

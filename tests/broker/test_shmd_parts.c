/* The pure parts of the commands: sizes, names, messages, cgroups and back-off. */
#include <sys/wait.h>

#include "broker/keeper/backoff.h"
#include "command/cgroup.h"
#include "os/error.h"
#include "os/size.h"
#include "tests/broker/helpers.h"
#include "wire/address.h"

START_TEST(sizes_are_read_as_people_type_them)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } cases[] = {
        {"0", 0},
        {"4096", 4096},
        {"100B", 100},
        {"64k", 64 * KIB},
        {"512M", 512 * MIB},
        {"512MB", 512 * MIB},
        {"2g", 2 * GIB},
        {"512 mib", 512 * MIB},
        {"1.5GiB", 1536 * MIB},
        {"2Gi", 2 * GIB},
        {".25G", 256 * MIB},
        {"0.1K", 102},
        {"1T", 1024 * GIB},
        {"15.5E", 31 * (GIB << 29)},
        {"18446744073709551615", UINT64_MAX},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t bytes = 1;
        require_ok(size_parse(cases[i].text, &bytes));
        require_eq(bytes, cases[i].bytes);
    }
}
END_TEST

START_TEST(what_is_not_a_size_is_refused)
{
    static const char *const mistyped[] = {"",    "M",    ".",    "-1G",  "+1G", "1.5", "1,5G",
                                           "1e9", "0x10", "12Q",  "1GG",  "1G ", " 1G", "1iB",
                                           "1 ",  "nan",  "1..G", "1G2M", "50%"};
    uint64_t bytes = 0;
    for (size_t i = 0; i < COUNT_OF(mistyped); i++)
        require_error(size_parse(mistyped[i], &bytes), -1, EINVAL);
    require_error(size_parse("16E", &bytes), -1, ERANGE);
    require_error(size_parse("18446744073709551616", &bytes), -1, ERANGE);
}
END_TEST

START_TEST(sizes_are_written_to_one_decimal)
{
    static const struct {
        uint64_t bytes;
        const char *text;
    } cases[] = {{0, "0 B"},         {1023, "1023 B"},        {KIB, "1 KiB"},
                 {MIB - 1, "1 MiB"}, {1536 * MIB, "1.5 GiB"}, {UINT64_MAX, "16 EiB"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct size_text size = size_format(cases[i].bytes);
        ck_assert_str_eq(size.text, cases[i].text);
    }
}
END_TEST

static void require_path(const char *name, const char *path)
{
    struct address address;
    require_ok(address_resolve(&address, name));
    ck_assert_str_eq(address.path, path);
}

START_TEST(names_lead_to_absolute_socket_paths)
{
    require_path(NULL, socket_path());
    require_path("cache", in_sandbox("cache.sock"));
    require_path("/srv/heap", "/srv/heap");
    require_ok(chdir("/"));
    require_path("./srv/heap", "/srv/heap");
    setenv("SHM_HEAP", "chosen", 1);
    require_path(NULL, in_sandbox("chosen.sock"));
    unsetenv("SHM_RUNTIME_DIR");
    require_path("cache", text_of("/tmp/libshm-%u/cache.sock", (unsigned)geteuid()));
    struct address address;
    require_error(address_resolve(&address, ""), -1, EINVAL);
    require_error(address_resolve(&address, "/srv/"), -1, EINVAL);
}
END_TEST

START_TEST(an_implied_directory_must_be_private)
{
    struct address address;
    struct stat status;
    require_ok(address_resolve(&address, in_sandbox("run/heap")));
    address.implied = true;
    require_ok(symlink(runtime_dir(), in_sandbox("run")));
    require_error(address_stat_directory(&address, &status), -1, EACCES);
    require_ok(unlink(in_sandbox("run")));
    require_ok(mkdir(in_sandbox("run"), 0700));
    require_ok(address_stat_directory(&address, &status));
    require_ok(chmod(in_sandbox("run"), 0777));
    require_error(address_stat_directory(&address, &status), -1, EACCES);
    require_ok(chmod(in_sandbox("run"), 0700));
    if (geteuid() == 0 && chown(in_sandbox("run"), 1, 1) == 0)
        require_error(address_stat_directory(&address, &status), -1, EACCES);
}
END_TEST

START_TEST(only_a_whole_request_is_parsed)
{
    enum { FORMAT = 7 };
    struct request sent[2] = {{protocol_greeting(FORMAT), REQUEST_ATTACH}};
    struct request parsed;
    for (size_t length = 0; length <= sizeof sent; length++)
        if (length != sizeof *sent)
            require_error(protocol_parse_request(&parsed, sent, length, FORMAT), -1, EBADMSG);
    require_ok(protocol_parse_request(&parsed, sent, sizeof *sent, FORMAT));
    require_eq(parsed.kind, REQUEST_ATTACH);
    sent->kind = REQUEST_KIND_END;
    require_error(protocol_parse_request(&parsed, sent, sizeof *sent, FORMAT), -1, EBADMSG);
    sent->kind = REQUEST_RESTART;
    require_ok(protocol_parse_request(&parsed, sent, sizeof *sent, FORMAT + 1));
}
END_TEST

static uint64_t limit_for(const char *membership)
{
    run_ok("printf '%s' > %s", membership, in_sandbox("membership"));
    return cgroup_memory_limit(in_sandbox("membership"), runtime_dir());
}

START_TEST(the_lowest_cgroup_limit_on_the_way_up_counts)
{
    run_ok("cd %s && mkdir -p pod/app free memory && echo max > pod/app/memory.max && "
           "echo 5000 > pod/memory.max && echo 7000 > memory/memory.limit_in_bytes",
           runtime_dir());
    require_eq(limit_for("0::/pod/app\\n"), 5000);
    require_eq(limit_for("0::/free\\n"), UINT64_MAX);
    require_eq(limit_for("5:cpu:/pod\\n4:blkio,memory:/docker/not-mounted\\n0::/\\n"), 7000);
    require_eq(limit_for("nonsense\\n"), UINT64_MAX);
}
END_TEST

START_TEST(restarts_back_off_and_recover)
{
    const int crashed = W_EXITCODE(0, SIGSEGV);
    struct backoff backoff = {0};
    require_eq(backoff_delay_ms(&backoff, crashed, 0), 0);
    for (int delay = 1; delay <= BACKOFF_MAX_FAILED_MS; delay *= 2)
        require_eq(backoff_delay_ms(&backoff, crashed, 0), delay);
    require_eq(backoff_delay_ms(&backoff, W_EXITCODE(1, 0), 0), BACKOFF_MAX_FAILED_MS);
    require_eq(backoff_delay_ms(&backoff, W_EXITCODE(0, SIGKILL), 0), BACKOFF_MAX_KILLED_MS);
    require_eq(backoff_delay_ms(&backoff, crashed, BACKOFF_HEALTHY_MS), 0);
    require_eq(backoff_delay_ms(&backoff, crashed, 0), 1);
}
END_TEST

int main(void)
{
    return RUN_TESTS("shmd parts", sizes_are_read_as_people_type_them,
                     what_is_not_a_size_is_refused, sizes_are_written_to_one_decimal,
                     names_lead_to_absolute_socket_paths, an_implied_directory_must_be_private,
                     only_a_whole_request_is_parsed, the_lowest_cgroup_limit_on_the_way_up_counts,
                     restarts_back_off_and_recover);
}

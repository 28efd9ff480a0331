/* Stopping and killing processes. A stop is a sleep of one thread, which the other processes cannot
 * tell from SIGSTOP, and which lets the threads beside it overtake it too. */
#include "tests/victims/interrupt.h"

#include "tests/support/support.h"
#include "tests/victims/hook.h"

#include <fcntl.h>
#include <sys/mman.h>

enum {
    SHORTEST_STOP_US = 32,
    STOPS_PER_LONG_STOP = 1500,
    LONG_STOP_MS = 3000, /* the broker goes round a lock after 250, and a client after 2,000 */
    MOST_ODDS = 256,
};

/* The broker is one process and the clients are many, so it is stopped less, and for less long. */
static const struct {
    unsigned operations_per_stop, doublings;
} pace[ROLES] = {[CLIENT] = {25, 10}, [BROKER] = {60, 7}};

struct board *board;
_Thread_local struct random choices;

enum role own_role = ROLES;

void board_open(void)
{
    int fd = open(text_of("%s.board", getenv("SHM_RUNTIME_DIR")), O_RDWR | O_CREAT, 0600);
    require_ok(ftruncate(fd, sizeof *board));
    board = mmap(NULL, sizeof *board, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    require(board != MAP_FAILED);
    close(fd);
}

unsigned places_interrupted(void)
{
    unsigned count = 0;
    for (size_t i = 0; i < TALLIES; i++)
        count += board->tallies[i].was_interrupted;
    return count;
}

static struct place_tally *tally_of(const struct hooked_place *place)
{
    uint64_t key = (uint64_t)place->line * ROLES + own_role;
    for (const char *letter = place->file; *letter; letter++)
        key = key * 1000003 + (uint8_t)*letter;
    key = random_next(&(struct random){key}) | 1;
    for (uint64_t probe = 0; probe < TALLIES; probe++) {
        struct place_tally *tally = &board->tallies[(key / 2 + probe) % TALLIES];
        uint64_t found = tally->key;
        if (found == key ||
            (!found && (atomic_compare_exchange_strong(&tally->key, &found, key) || found == key)))
            return tally;
    }
    fail_test("there are more places than TALLIES");
}

static void stop(void)
{
    uint64_t least = (uint64_t)SHORTEST_STOP_US << below(pace[own_role].doublings);
    board->stops[own_role]++;
    if (one_in(STOPS_PER_LONG_STOP))
        sleep_ms(LONG_STOP_MS);
    else
        usleep((useconds_t)(least + below(least)));
}

/* Half of those who are killed are stopped first, so that others get past their unfinished step. */
static void interrupt(void)
{
    int saved = errno;
    bool kills = one_in(board->stops_per_kill[own_role]);
    if (!kills || one_in(2))
        stop();
    if (kills && board->is_stormy) {
        board->kills[own_role]++;
        kill(getpid(), SIGKILL);
    }
    errno = saved;
}

/* A place that has just fallen due is mostly passed, so that it is not always the first turn of a
 * loop that is interrupted. The odds shorten as it grows overdue. */
static bool takes_its_turn(struct place_tally *tally)
{
    uint64_t now = board->operations, due = tally->due;
    uint32_t round = board->round;
    bool is_new = tally->round != round;
    if (!is_new && now < due)
        return false;
    if (is_new && atomic_exchange(&tally->round, round) != round)
        board->places[own_role]++;
    uint64_t period = (board->places[own_role] + 1ULL) * pace[own_role].operations_per_stop;
    uint64_t halvings = (now - due) * 16 / period;
    if (!is_new && !one_in(halvings < 7 ? MOST_ODDS >> halvings : 2))
        return false;
    return atomic_compare_exchange_strong(&tally->due, &due, now + 1 + below(2 * period)) &&
           !is_new;
}

void interrupt_maybe(struct hooked_place *place)
{
    if (own_role == ROLES || !board->is_stormy)
        return;
    struct place_tally *tally = __atomic_load_n(&place->tally, __ATOMIC_RELAXED);
    if (!tally) {
        tally = tally_of(place);
        __atomic_store_n(&place->tally, tally, __ATOMIC_RELAXED);
    }
    /* The broker's threads come here with no seed. */
    if (!choices.state)
        choices = random_stream(++board->streams);
    if (takes_its_turn(tally)) {
        tally->was_interrupted = true;
        interrupt();
    }
}

/* --watch: a view on screen, between a line of rates and a line of keys.
 *
 * The view is rendered to memory as for any terminal, and its colour codes are turned into curses
 * attributes. No other escape code can be there, since users' names are spelt out. */
#include <curses.h>
#include <errno.h>
#include <locale.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "os/clock.h"
#include "os/error.h"
#include "os/utf8.h"
#include "tools/shmstat/view.h"

enum { ESCAPE = '\033', DECIMAL = 10, FRAME_LINES = 2, TERMINAL_DEFAULT = -1 };

struct watcher {
    const struct query *query;
    const struct view *view;
    bool coloured;
    json_object *summary, *earlier; /* the latest two */
    uint64_t summary_at, earlier_at;
    char *text; /* the line of rates, and then the view */
    int scroll;
};

static double rate_of(const struct watcher *watcher, const char *key)
{
    double change =
        (double)get_number(watcher->summary, key) - (double)get_number(watcher->earlier, key);
    return change * (double)SECOND / (double)(watcher->summary_at - watcher->earlier_at);
}

static void say_size_rate(struct screen *screen, const char *label, double rate)
{
    say(screen, " %s %c%s,", label, rate < 0 ? '-' : '+',
        size_format((uint64_t)(rate < 0 ? -rate : rate)).text);
}

static void say_rates(struct screen *screen, const struct watcher *watcher)
{
    say_in(screen, CYAN, "Per second:");
    if (watcher->earlier) {
        say_size_rate(screen, "live", rate_of(watcher, "live_bytes"));
        say_size_rate(screen, "resident", rate_of(watcher, "resident_bytes"));
        say(screen, " objects %+.0f, gc %.1f", rate_of(watcher, "live_objects"),
            rate_of(watcher, "collections"));
    } else {
        say(screen, " measuring");
    }
    say(screen, "\n");
}

static void say_view(struct screen *screen, const struct watcher *watcher)
{
    if (watcher->view == &summary_view) {
        summary_view.render(screen, watcher->summary);
        return;
    }
    json_object *document = new_object();
    if (watcher->view->gather(watcher->query, document) >= 0)
        watcher->view->render(screen, document);
    else
        say(screen, "%s\n", error_text());
    json_object_put(document);
}

static void compose(struct watcher *watcher)
{
    size_t length = 0;
    free(watcher->text);
    struct screen screen = {must_have(open_memstream(&watcher->text, &length)), watcher->coloured};
    say_rates(&screen, watcher);
    say_view(&screen, watcher);
    fclose(screen.out);
    must_have(watcher->text);
}

static void sample(struct watcher *watcher)
{
    json_object_put(watcher->earlier);
    watcher->earlier = watcher->summary;
    watcher->earlier_at = watcher->summary_at;
    watcher->summary = new_object();
    watcher->summary_at = clock_now();
    summary_view.gather(watcher->query, watcher->summary);
}

/* ---- Drawing ---- */

/* Obeys a code that say_in wrote, and returns what follows it. */
static const char *set_colour(const char *code)
{
    char *end = NULL;
    long colour = strtol(code + strlen("\033["), &end, DECIMAL);
    attrset(colour == BOLD ? A_BOLD : colour == PLAIN ? A_NORMAL : COLOR_PAIR(colour - RED + 1));
    return end + strlen("m");
}

static const char *next_line(const char *text)
{
    const char *end = strchrnul(text, '\n');
    return *end ? end + 1 : end;
}

/* What runs past the right edge lands on the next row, which is cleared before it is drawn. */
static void draw_line(int row, const char *text)
{
    move(row, 0);
    clrtoeol();
    while (*text && *text != '\n' && getcury(stdscr) == row) {
        size_t width = utf8_printable_width(text, strnlen(text, MB_LEN_MAX));
        if (*text == ESCAPE) {
            text = set_colour(text);
        } else {
            addnstr(text, width ? (int)width : 1);
            text += width ? width : 1;
        }
    }
    attrset(A_NORMAL);
}

static void draw_keys(bool scrolls)
{
    char keys[LINE_MAX] = "";
    FILE *out = must_have(fmemopen(keys, sizeof keys - 1, "w"));
    fprintf(out, "q:quit%s", scrolls ? " j/k:scroll" : "");
    for (const struct view *const *view = views; *view; view++)
        if ((*view)->key)
            fprintf(out, " %c:%s", (*view)->key, (*view)->option);
    fclose(out);
    attrset(A_REVERSE);
    mvprintw(LINES - 1, 0, "%-*.*s", COLS, COLS, keys);
    attrset(A_NORMAL);
}

static void draw(struct watcher *watcher)
{
    const char *line = next_line(watcher->text);
    int hidden = FRAME_LINES - LINES;
    for (const char *each = line; *each; each = next_line(each))
        hidden++;
    watcher->scroll = watcher->scroll < hidden ? watcher->scroll : hidden;
    watcher->scroll = watcher->scroll > 0 ? watcher->scroll : 0;
    for (int skipped = 0; skipped < watcher->scroll; skipped++)
        line = next_line(line);

    draw_line(0, watcher->text);
    for (int row = 1; row < LINES - 1; row++, line = next_line(line))
        draw_line(row, line);
    draw_keys(hidden > 0);
    refresh();
}

/* ---- Keys ---- */

static int scroll_by(int key)
{
    switch (key) {
    case 'j':
    case KEY_DOWN:
        return 1;
    case 'k':
    case KEY_UP:
        return -1;
    case ' ':
    case KEY_NPAGE:
        return LINES - FRAME_LINES;
    case KEY_PPAGE:
        return FRAME_LINES - LINES;
    default:
        return 0;
    }
}

static void press(struct watcher *watcher, int key)
{
    watcher->scroll += scroll_by(key);
    for (const struct view *const *view = views; *view; view++) {
        if ((*view)->key && (*view)->key == key) {
            watcher->view = *view;
            watcher->scroll = 0;
            compose(watcher);
        }
    }
}

/* Answers keys and resizes until the deadline. False if the user or the terminal has left. */
static bool attend(struct watcher *watcher, uint64_t deadline)
{
    do {
        draw(watcher);
        timeout(deadline_left_ms(deadline));
        int key = getch();
        if (key == 'q' || !isatty(STDIN_FILENO))
            return false;
        press(watcher, key);
    } while (deadline_left_ms(deadline) > 0);
    return true;
}

static bool start_colours(void)
{
    if (!colour_is_wanted() || start_color() == ERR || use_default_colors() == ERR)
        return false;
    for (int colour = RED; colour <= CYAN; colour++)
        init_pair((short)(colour - RED + 1), (short)(colour - RED + COLOR_RED), TERMINAL_DEFAULT);
    return true;
}

int watch(const struct query *query, const struct view *first, int interval_ms)
{
    if (!isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO))
        return error_set(ENOTTY, "--watch needs a terminal; to feed a program, use --json");
    setlocale(LC_CTYPE, "");
    SCREEN *terminal = newterm(NULL, stdout, stdin);
    if (!terminal)
        return error_set(ENOTTY, "this kind of terminal is unknown; set TERM, say to xterm");
    cbreak();
    noecho();
    curs_set(0);
    keypad(stdscr, TRUE);

    struct watcher watcher = {query, first, .coloured = start_colours()};
    do {
        sample(&watcher);
        compose(&watcher);
    } while (attend(&watcher, deadline_after(interval_ms)));

    endwin();
    delscreen(terminal);
    json_object_put(watcher.summary);
    json_object_put(watcher.earlier);
    free(watcher.text);
    return 0;
}

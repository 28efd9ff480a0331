/* --check: the verifier's verdict. */
#include "inspect/verify.h"
#include "tools/shmstat/view.h"

static void put_findings(json_object *document, const char *key, const struct findings *findings)
{
    json_object *texts = put_array(document, key);
    for (unsigned i = 0; i < findings->count; i++)
        append(texts, new_text(findings->texts[i]));
}

static int gather(const struct query *query, json_object *document)
{
    enum verify_mode mode = query->strict ? VERIFY_STRICT : VERIFY_USUAL;
    struct verdict verdict;
    if (verify_heap(&query->target->heap, mode, &verdict) < 0)
        return -1;
    put_flag(document, "ok", verdict.damage.count == 0);
    put_findings(document, "damage", &verdict.damage);
    put_findings(document, "unchecked", &verdict.unchecked);
    put_number(document, "spans", verdict.spans);
    put_number(document, "records", verdict.records);
    return verdict.damage.count > 0;
}

static void say_findings(struct screen *screen, enum colour colour, const char *label,
                         json_object *texts)
{
    for (size_t i = 0; i < count_of(texts); i++) {
        say_in(screen, colour, "%s", label);
        say(screen, " %s\n", json_object_get_string(item_at(texts, i)));
    }
}

static void render(struct screen *screen, json_object *document)
{
    json_object *damage = get(document, "damage");
    say_findings(screen, RED, "damaged:", damage);
    say_findings(screen, YELLOW, "changing too fast to check:", get(document, "unchecked"));
    if (count_of(damage) == VERIFY_MAX_FINDINGS)
        say(screen, "The check stopped here; there may be more.\n");
    if (count_of(damage) > 0)
        return;
    say_in(screen, GREEN, "ok:");
    say(screen, " %s and %s checked\n", format_counted(get_number(document, "spans"), "span").text,
        format_counted(get_number(document, "records"), "record").text);
}

const struct view check_view = {
    .option = "check",
    .help = "verify every invariant; exit 1 and say where one fails",
    .gather = gather,
    .render = render,
};

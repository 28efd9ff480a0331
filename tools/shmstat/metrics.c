/* Prometheus's text exposition format. */
#include "tools/shmstat/metrics.h"

#include <string.h>

#include "tools/shmstat/view.h"

/* A label's value reads as the name does on a terminal. */
static void print_label(FILE *out, const char *label, const char *value)
{
    fprintf(out, "%s=\"", label);
    for (size_t controls = 0; *value; value++) {
        controls = controls ? controls : control_width(value);
        if (*value == '\n')
            fputs("\\n", out);
        else if (controls > 0)
            fprintf(out, "\\\\x%02x", (unsigned char)*value);
        else
            fprintf(out, *value == '"' || *value == '\\' ? "\\%c" : "%c", *value);
        controls -= controls > 0;
    }
    putc('"', out);
}

void print_metrics(FILE *out, const struct metric *metrics, const char *heap, json_object *rows,
                   const char *const *labels)
{
    for (const struct metric *metric = metrics; metric->name; metric++) {
        fprintf(out, "# HELP libshm_%s %s\n", metric->name, metric->help);
        fprintf(out, "# TYPE libshm_%s %s\n", metric->name,
                strstr(metric->name, "_total") ? "counter" : "gauge");
        for (size_t i = 0; i < count_of(rows); i++) {
            json_object *row = item_at(rows, i);
            fprintf(out, "libshm_%s{", metric->name);
            print_label(out, "heap", heap);
            for (const char *const *label = labels; *label; label++) {
                putc(',', out);
                print_label(out, *label, get_text(row, *label));
            }
            fprintf(out, "} %s\n", get_text(row, metric->key));
        }
    }
}

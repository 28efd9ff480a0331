/* Every view gathers a JSON document, and its text is made from that. These build and read one.
 * Strings in a document are valid UTF-8, but may hold control characters. */
#ifndef SHMSTAT_DOCUMENT_H
#define SHMSTAT_DOCUMENT_H

#include <json-c/json.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

/* Exits with a message if `memory` is NULL. */
void *must_have(void *memory);

json_object *new_object(void);

/* Each returns `value`, which the parent now owns. */
json_object *put(json_object *parent, const char *key, json_object *value);
json_object *append(json_object *array, json_object *value);

json_object *put_array(json_object *parent, const char *key);
void put_number(json_object *parent, const char *key, uint64_t number);
void put_flag(json_object *parent, const char *key, bool flag);

/* Any bytes, up to a NUL. One that is not valid UTF-8 becomes the four characters \xNN. */
json_object *new_text(const char *bytes);
void put_text(json_object *parent, const char *key, const char *bytes);

/* What is absent reads as NULL, 0, false, "" or no items. */
json_object *get(json_object *parent, const char *key);
uint64_t get_number(json_object *parent, const char *key);
bool get_flag(json_object *parent, const char *key);
const char *get_text(json_object *parent, const char *key);
size_t count_of(json_object *array);
json_object *item_at(json_object *array, size_t index);

/* Orders the rows of an array by their "ref", for json-c's sort and search. */
int by_ref(const void *left, const void *right);

/* The output holds no control character but the newlines between its lines. */
void document_print(json_object *document, FILE *out);

/* The length of the character at `text` if it is a control character, or else 0. */
size_t control_width(const char *text);

#endif

/* From a module and an address to functions, files and lines, with libdw.
 *
 * A file is believed only if its build id is the one that the process recorded. Only local regular
 * files are read: no debuginfod server is asked. */
#include <dlfcn.h>
#include <dwarf.h>
#include <elfutils/libdwfl.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/shmstat/profile.h"

enum { BUILD_ID_TEXT_BYTES = 2 * UINT8_MAX + 1 };

struct symbol_file {
    struct symbol_file *next;
    char *path;
    char build_id[BUILD_ID_TEXT_BYTES];
    Dwfl *session;       /* NULL if no file matches */
    Dwfl_Module *module; /* in the session */
    json_object *known;  /* the frames of each address that has been resolved */
};

struct position {
    const char *file; /* NULL if unknown */
    int line;
};

/* ---- Finding the file ---- */

static void spell_build_id(char text[BUILD_ID_TEXT_BYTES], const uint8_t *bytes, int length)
{
    text[0] = '\0';
    for (int i = 0; i < length && i < UINT8_MAX; i++)
        snprintf(&text[2 * i], sizeof "ff", "%02x", bytes[i]);
}

static bool has_build_id(Dwfl_Module *module, const char *wanted)
{
    const unsigned char *bytes = NULL;
    GElf_Addr where;
    char found[BUILD_ID_TEXT_BYTES];
    int length = dwfl_module_build_id(module, &bytes, &where);
    spell_build_id(found, bytes, length);
    return strcmp(found, wanted) == 0;
}

/* Opening a device or a pipe could hang, or do something. */
static int open_regular_file(const char *path)
{
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISREG(status.st_mode))
        return -1;
    return open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
}

static bool try_file(struct symbol_file *file, const char *path)
{
    static const Dwfl_Callbacks callbacks = {.find_debuginfo = dwfl_build_id_find_debuginfo,
                                             .section_address = dwfl_offline_section_address};
    int fd = open_regular_file(path);
    if (fd < 0)
        return false;
    Dwfl *session = must_have(dwfl_begin(&callbacks));
    Dwfl_Module *module = dwfl_report_elf(session, path, path, fd, 0, true);
    if (!module)
        close(fd);
    if (module && dwfl_report_end(session, NULL, NULL) == 0 &&
        has_build_id(module, file->build_id)) {
        file->session = session;
        file->module = module;
        return true;
    }
    dwfl_end(session);
    return false;
}

/* With a build id to go by, it is safe to guess: the process may run in another root, or from a
 * file that has been replaced, and a debug package may have been installed. */
static void find_file(struct symbol_file *file, pid_t pid)
{
    if (try_file(file, file->path) || !file->build_id[0])
        return;
    char guesses[3][PATH_MAX];
    snprintf(guesses[0], PATH_MAX, "/proc/%d/root%s", pid, file->path);
    snprintf(guesses[1], PATH_MAX, "/proc/%d/exe", pid);
    snprintf(guesses[2], PATH_MAX, "/usr/lib/debug/.build-id/%.2s/%s.debug", file->build_id,
             file->build_id + 2);
    for (size_t i = 0; i < sizeof guesses / sizeof *guesses && !try_file(file, guesses[i]); i++) {
    }
}

static struct symbol_file *file_of(struct symbols *symbols, const struct site_module *module,
                                   pid_t pid)
{
    char build_id[BUILD_ID_TEXT_BYTES];
    spell_build_id(build_id, module->build_id, module->build_id_length);
    struct symbol_file *file = symbols->files;
    while (file && (strcmp(file->path, module->path) != 0 || strcmp(file->build_id, build_id) != 0))
        file = file->next;
    if (file)
        return file;
    file = must_have(calloc(1, sizeof *file));
    file->path = must_have(strdup(module->path));
    file->known = new_object();
    memcpy(file->build_id, build_id, strlen(build_id));
    find_file(file, pid);
    file->next = symbols->files;
    symbols->files = file;
    return file;
}

void symbols_close(struct symbols *symbols)
{
    for (struct symbol_file *file; (file = symbols->files); free(file)) {
        symbols->files = file->next;
        if (file->session)
            dwfl_end(file->session);
        json_object_put(file->known);
        free(file->path);
    }
}

/* ---- Names ---- */

/* A copy of a C++ name as it was written, or NULL. A machine that runs C++ has the demangler. */
static char *demangle(const char *name)
{
    static char *(*demangler)(const char *name, char *buffer, size_t *length, int *status);
    static bool has_looked;
    if (strncmp(name, "_Z", 2) != 0)
        return NULL;
    if (!has_looked) {
        void *library = dlopen("libstdc++.so.6", RTLD_LAZY);
        *(void **)&demangler = library ? dlsym(library, "__cxa_demangle") : NULL;
        has_looked = true;
    }
    int status;
    return demangler ? demangler(name, NULL, NULL, &status) : NULL;
}

static const char *name_of(Dwarf_Die *function)
{
    Dwarf_Attribute attribute;
    const char *name =
        dwarf_formstring(dwarf_attr_integrate(function, DW_AT_linkage_name, &attribute));
    return name ? name : dwarf_diename(function);
}

static json_object *add_frame(json_object *frames, const char *function, struct position position)
{
    json_object *frame = append(frames, new_object());
    if (function) {
        char *plain = demangle(function);
        put_text(frame, "function", plain ? plain : function);
        free(plain);
    }
    if (position.file && position.line > 0) {
        put_text(frame, "file", position.file);
        put_number(frame, "line", (uint64_t)position.line);
    }
    return frame;
}

/* ---- Debug information ---- */

/* Clang writes no index of addresses, so the units may have to be asked one by one. */
static Dwarf_Die *unit_at(Dwfl_Module *module, Dwarf_Addr address, Dwarf_Addr *bias)
{
    Dwarf_Die *unit = dwfl_module_addrdie(module, address, bias);
    if (unit && dwarf_haspc(unit, address - *bias) > 0)
        return unit;
    for (unit = NULL; (unit = dwfl_module_nextcu(module, unit, bias));)
        if (dwarf_haspc(unit, address - *bias) > 0)
            break;
    return unit;
}

static struct position position_at(Dwarf_Die *unit, Dwarf_Addr address)
{
    struct position position = {0};
    Dwarf_Line *line = dwarf_getsrc_die(unit, address);
    if (line && dwarf_lineno(line, &position.line) == 0)
        position.file = dwarf_linesrc(line, NULL, NULL);
    return position;
}

static struct position position_of_call(Dwarf_Die *unit, Dwarf_Die *inlined)
{
    Dwarf_Attribute attribute;
    Dwarf_Word file, line;
    Dwarf_Files *files;
    if (dwarf_formudata(dwarf_attr(inlined, DW_AT_call_file, &attribute), &file) != 0 ||
        dwarf_formudata(dwarf_attr(inlined, DW_AT_call_line, &attribute), &line) != 0 ||
        dwarf_getsrcfiles(unit, &files, NULL) != 0)
        return (struct position){0};
    return (struct position){dwarf_filesrc(files, file, NULL, NULL), (int)(line & INT_MAX)};
}

/* The scopes that an address lies in, innermost first. The caller frees them. */
static int scopes_at(Dwarf_Die *unit, Dwarf_Addr address, Dwarf_Die **scopes)
{
    /* These lead from an inlined function to its definition, and not to where it was inlined. */
    Dwarf_Die *lexical = NULL;
    int count =
        dwarf_getscopes(unit, address, &lexical) > 0 ? dwarf_getscopes_die(lexical, scopes) : 0;
    free(lexical);
    return count;
}

static void add_frames(json_object *frames, Dwfl_Module *module, Dwarf_Addr address)
{
    const char *function = dwfl_module_addrname(module, address);
    Dwarf_Addr bias = 0;
    Dwarf_Die *unit = unit_at(module, address, &bias);
    Dwarf_Die *scopes = NULL;
    struct position position = unit ? position_at(unit, address - bias) : (struct position){0};
    int count = unit ? scopes_at(unit, address - bias, &scopes) : 0;
    for (int i = 0; i < count; i++) {
        const char *name = name_of(&scopes[i]);
        if (dwarf_tag(&scopes[i]) == DW_TAG_subprogram) {
            function = name ? name : function; /* a symbol may have a suffix such as .part.0 */
            break;
        }
        if (dwarf_tag(&scopes[i]) != DW_TAG_inlined_subroutine)
            continue;
        if (count_of(frames) < MAX_INLINED_FRAMES)
            put_flag(add_frame(frames, name, position), "inlined", true);
        position = position_of_call(unit, &scopes[i]);
    }
    add_frame(frames, function, position);
    free(scopes);
}

/* A return address may belong to the next line, or function, so the byte before it is looked up. */
static json_object *frames_at(struct symbol_file *file, uint64_t return_address)
{
    char key[sizeof "ffffffffffffffff"];
    snprintf(key, sizeof key, "%" PRIx64, return_address);
    json_object *frames = get(file->known, key);
    if (frames)
        return frames;
    frames = put_array(file->known, key);
    if (file->session)
        add_frames(frames, file->module, return_address - 1);
    else
        add_frame(frames, NULL, (struct position){0});
    for (size_t i = 0; i < count_of(frames); i++) {
        put_text(item_at(frames, i), "module", file->path);
        put_text(item_at(frames, i), "build_id", file->build_id);
        put_number(item_at(frames, i), "address", return_address);
    }
    return frames;
}

void symbols_resolve(struct symbols *symbols, const struct site *site, uint64_t frame,
                     json_object *frames)
{
    struct site_module module;
    if (!site_module(site, site_frame_module(frame), &module)) {
        put_number(append(frames, new_object()), "address", site_frame_address(frame));
        return;
    }
    json_object *found = frames_at(file_of(symbols, &module, site->pid), site_frame_address(frame));
    for (size_t i = 0; i < count_of(found); i++)
        append(frames, json_object_get(item_at(found, i)));
}

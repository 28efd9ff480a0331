/* Loaded files. dl_iterate_phdr is avoided: a fork child can inherit its lock held. */
#include "os/module.h"

#include <dlfcn.h>
#include <limits.h>
#include <link.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

/* At least this much of a loaded file's start is mapped, whatever the page size. */
enum { SMALLEST_PAGE = 4096 };

typedef ElfW(Phdr) elf_segment;
typedef ElfW(Ehdr) elf_header;
typedef ElfW(Nhdr) elf_note;

static char program_path[PATH_MAX];

static void find_program(void)
{
    static const char deleted[] = " (deleted)";
    const char *started_as = (const char *)getauxval(AT_EXECFN);
    if (readlink("/proc/self/exe", program_path, sizeof program_path - 1) < 0 && started_as)
        (void)snprintf(program_path, sizeof program_path, "%s", started_as);
    size_t length = strlen(program_path);
    if (length > strlen(deleted) && strcmp(program_path + length - strlen(deleted), deleted) == 0)
        program_path[length - strlen(deleted)] = '\0';
}

void modules_prepare(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, find_program);
}

/* Sets the path and the bias of the file that contains `address`, and returns where its mapping
 * begins. NULL if there is no such file. The program's own path may be left empty. */
#ifdef __GLIBC__
static const void *locate(const void *address, struct module *module)
{
#if __GLIBC_PREREQ(2, 35)
    struct dl_find_object found;
    if (_dl_find_object((void *)address, &found) != 0)
        return NULL;
    const struct link_map *map = found.dlfo_link_map;
    const void *start = found.dlfo_map_start;
#else
    Dl_info found;
    const struct link_map *map;
    if (!dladdr1(address, &found, (void **)&map, RTLD_DL_LINKMAP))
        return NULL;
    const void *start = found.dli_fbase;
#endif
    *module = (struct module){.path = map->l_name, .bias = map->l_addr};
    return start;
}
#else
static const void *locate(const void *address, struct module *module)
{
    Dl_info found;
    if (!dladdr(address, &found))
        return NULL;
    /* musl gives no link map. A position-independent file is linked at 0, and any other where it
     * is loaded. */
    const elf_header *header = found.dli_fbase;
    uintptr_t start = (uintptr_t)header;
    bool is_program = start + header->e_phoff == getauxval(AT_PHDR);
    *module = (struct module){.path = is_program ? NULL : found.dli_fname,
                              .bias = header->e_type == ET_DYN ? start : 0};
    return header;
}
#endif

static void search_notes(struct module *module, const elf_segment *segment)
{
    const uint8_t *notes = (const uint8_t *)(module->bias + segment->p_vaddr);
    size_t padding = segment->p_align == sizeof(uint64_t) ? 7 : 3;
    for (size_t offset = 0; offset + sizeof(elf_note) <= segment->p_memsz;) {
        const elf_note *note = (const void *)(notes + offset);
        size_t contents = (offset + sizeof *note + note->n_namesz + padding) & ~padding;
        if (contents + note->n_descsz > segment->p_memsz)
            return;
        if (note->n_type == NT_GNU_BUILD_ID && note->n_descsz <= UINT8_MAX &&
            note->n_namesz == sizeof ELF_NOTE_GNU &&
            memcmp(note + 1, ELF_NOTE_GNU, sizeof ELF_NOTE_GNU) == 0) {
            module->build_id = notes + contents;
            module->build_id_length = (uint8_t)note->n_descsz;
        }
        offset = (contents + note->n_descsz + padding) & ~padding;
    }
}

/* Tools that edit ELF files can leave a note outside every loaded segment. */
static bool is_loaded(const elf_segment *part, const elf_segment *segments, size_t count)
{
    for (const elf_segment *load = segments; load < segments + count; load++)
        if (load->p_type == PT_LOAD && load->p_flags & PF_R && part->p_vaddr >= load->p_vaddr &&
            part->p_vaddr + part->p_memsz <= load->p_vaddr + load->p_memsz)
            return true;
    return false;
}

static void find_build_id(struct module *module, const elf_segment *segments, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (segments[i].p_type == PT_NOTE && is_loaded(&segments[i], segments, count))
            search_notes(module, &segments[i]);
}

bool module_find(const void *address, struct module *module)
{
    const void *start = locate(address, module);
    if (!start)
        return false;
    if (!module->path || !module->path[0]) {
        module->path = program_path;
        find_build_id(module, (const elf_segment *)getauxval(AT_PHDR), getauxval(AT_PHNUM));
        return true;
    }
    const elf_header *header = start;
    if (memcmp(header->e_ident, ELFMAG, SELFMAG) == 0 &&
        header->e_phoff + header->e_phnum * sizeof(elf_segment) <= SMALLEST_PAGE)
        find_build_id(module, (const void *)((const char *)start + header->e_phoff),
                      header->e_phnum);
    return true;
}

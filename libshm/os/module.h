/* Finds the loaded file that a code address lies in. The file's path and build ID let another
 * process name the address after this one has gone. */
#ifndef SHM_OS_MODULE_H
#define SHM_OS_MODULE_H

#include <stdbool.h>
#include <stdint.h>

/* The pointers last as long as the file is loaded. */
struct module {
    const char *path; /* as the dynamic linker was given it, so perhaps relative */
    uintptr_t bias;   /* an address in memory minus the same one in the file */
    const uint8_t *build_id;
    uint8_t build_id_length; /* 0 if it has none */
};

/* Makes the system calls that module_find needs. Call it before module_find. Calling it again does
 * nothing. */
void modules_prepare(void);

/* False if the address is in no file, as generated code is. From glibc 2.35 on it takes no lock, so
 * it is safe in a constructor, and in the child of a fork at any moment. */
bool module_find(const void *address, struct module *module);

#endif

/* Settings that come from the environment. */
#ifndef SHM_OS_SETTING_H
#define SHM_OS_SETTING_H

#include <stdlib.h>

/* NULL if the variable is unset or empty, or if the program has privileges that its user lacks. */
static inline const char *setting(const char *variable)
{
    const char *value = secure_getenv(variable);
    return value && *value ? value : NULL;
}

#endif

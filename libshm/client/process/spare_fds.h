/* Spare descriptors, which let a process that has reached its limit of open files make a lease.
 * They are given up just before that and taken again afterwards. Under the process's lock. */
#ifndef SHM_CLIENT_PROCESS_SPARE_FDS_H
#define SHM_CLIENT_PROCESS_SPARE_FDS_H

/* Takes the spares that are missing, as far as it can. No function here changes errno. */
void spare_fds_take(void);
void spare_fds_release(void);

/* Releases them unless the process can open as many files without that. */
void spare_fds_release_if_needed(void);

#endif

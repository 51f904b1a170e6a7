/* Sharing work among the threads of PyTorch's own OpenMP, as two pools would compete. */
#ifndef TORCHODE_TEAM_H
#define TORCHODE_TEAM_H

#include <stddef.h>
#include <stdint.h>

/* Does part number `thread` of some work that is cut into `threads` parts. */
typedef void Share(const void *work, ptrdiff_t thread, ptrdiff_t threads);

/* Takes the addresses of the functions of these names, each 0 if PyTorch's OpenMP lacks it. */
void connect_team(uintptr_t GOMP_parallel, uintptr_t kmpc_fork_call, uintptr_t omp_get_thread_num,
                  uintptr_t omp_get_num_threads);

int has_team(void);

/* Returns when all parts are done. There are at most `most_threads` of them. */
void run_in_team(Share *share, const void *work, int most_threads);

#endif

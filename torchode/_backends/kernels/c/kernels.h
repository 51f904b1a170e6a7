/* All kernels, for the float type `real`. Each gives the bits of the tensor code of its name, so
 * its arithmetic keeps that code's order, and the compiler is told to fuse no product with a sum.
 */
#include "kernel.h"

#include "draws.h"
#include "population.h"
#include "selection.h"
#include "variation.h"
#include "memory.h"
#include "descent.h"

#define ENTRY(name) {#name, name##_signature, name}

const Kernel KERNELS[] = {
    /* draws.h */
    ENTRY(uniform), ENTRY(centred), ENTRY(chance), ENTRY(integers), ENTRY(donors),
    /* population.h */
    ENTRY(choose), ENTRY(extent), ENTRY(spread), ENTRY(column_sums), ENTRY(matrix_product),
    ENTRY(gram_matrix), ENTRY(take),
    /* selection.h */
    ENTRY(nan_last), ENTRY(ranking), ENTRY(replace), ENTRY(pair_off), ENTRY(survivors),
    ENTRY(fittest_of_both), ENTRY(overwrite_oldest), ENTRY(keep_best), ENTRY(add_to_archive),
    ENTRY(at_shares), ENTRY(elite_and_other),
    /* variation.h */
    ENTRY(confine), ENTRY(repair), ENTRY(reflect_some), ENTRY(binomial), ENTRY(splice), ENTRY(mutate),
    ENTRY(breed), ENTRY(breed_to_pbest), ENTRY(breed_across), ENTRY(mutate_by_strategy), ENTRY(jump),
    ENTRY(fly),
    /* memory.h */
    ENTRY(near_cells), ENTRY(above_cells), ENTRY(relative_gains), ENTRY(cell_to_write),
    /* descent.h */
    ENTRY(two_loop), ENTRY(bfgs_update), ENTRY(push), ENTRY(solve),
    {NULL, NULL, NULL},
};

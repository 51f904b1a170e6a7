/* All kernels, for the float type `real`. Each gives the bits of the tensor code of its name, so
 * its arithmetic keeps that code's order, and the compiler is told to fuse no product with a sum.
 */
#include "kernel.h"

#include "draws.h"
#include "population.h"
#include "selection.h"
#include "variation.h"
#include "descent.h"

#define ENTRY(name) {#name, name##_signature, name}

const Kernel KERNELS[] = {
    /* draws.h */
    ENTRY(uniform), ENTRY(chance), ENTRY(integers), ENTRY(donors),
    /* population.h */
    ENTRY(choose), ENTRY(extent), ENTRY(spread), ENTRY(column_sums), ENTRY(matrix_product),
    ENTRY(gram_matrix), ENTRY(take), ENTRY(count_changed),
    /* selection.h */
    ENTRY(nan_last), ENTRY(ranking), ENTRY(replace), ENTRY(pair_off), ENTRY(survivors),
    ENTRY(fittest_of_both), ENTRY(overwrite_oldest), ENTRY(keep_best), ENTRY(add_to_archive),
    /* variation.h */
    ENTRY(confine), ENTRY(repair), ENTRY(reflect_some), ENTRY(binomial), ENTRY(splice), ENTRY(mutate),
    ENTRY(breed), ENTRY(to_pbest), ENTRY(across_populations), ENTRY(mutate_by_strategy), ENTRY(jump),
    ENTRY(fly),
    /* descent.h */
    ENTRY(two_loop), ENTRY(push), ENTRY(solve),
    {NULL, NULL, NULL},
};

/* What a kernel is: a function of one trial, with a signature that module.c holds its callers to.
 *
 * A signature lists the arguments, then after ">" the results, then after "~" the scratch space.
 * Each item is a letter for its kind, followed by its axes after the trial axis:
 *
 *   f  float32 or float64, the same throughout a call      i  int64
 *   b  bool                                                w  uint32 (scratch space only)
 *   #  a Python int below 2**32, which sets the size of its axis if it has one
 *   r  a Python float
 *   t  the bytes of the float type, for a kernel that is given no floats
 *
 * An axis is a digit, or a capital letter that stands for the same size throughout. In lower case
 * it has that size or 1. So "fND fn1" takes a population and a number for each trial or individual.
 */
#ifndef TORCHODE_KERNEL_H
#define TORCHODE_KERNEL_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { MOST_ITEMS = 24 };

typedef struct {
    void *item[MOST_ITEMS];           /* This trial's part of each array. */
    int64_t number[MOST_ITEMS];       /* An int's value; for an array, 0 if it is broadcast. */
    double value[MOST_ITEMS];         /* A float's value. */
    ptrdiff_t size['Z' - 'A' + 1];
} Trial;

typedef struct {
    const char *name, *signature;
    void (*run)(const Trial *);
} Kernel;

#define ITEM(place) (trial->item[place])
#define NUMBER(place) (trial->number[place])
#define VALUE(place) ((real)trial->value[place])
#define STRIDE(place) ((ptrdiff_t)trial->number[place])
#define SIZE(axis) (trial->size[(axis) - 'A'])

/* The loader picks the copy that suits the processor. Sanitizers start too late for that. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_ADDRESS__) && __GNUC__ >= 12
#define FOR_EACH_PROCESSOR \
    __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

/* Only inlined code gets the instructions of the copy that calls it. */
#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static __forceinline
#endif

#ifdef __GNUC__
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) (void)(address)
#endif

#if defined(__GNUC__) && !defined(__clang__)
#define VECTORIZED _Pragma("GCC ivdep") _Pragma("GCC unroll 1")
#else
#define VECTORIZED
#endif

#define KERNEL(name, signature)                       \
    static const char name##_signature[] = signature; \
    FOR_EACH_PROCESSOR static void name(const Trial *trial)

#define EACH(index, count) for (ptrdiff_t index = 0; index < (count); index++)

/* Rows are short, so a loop's leftover would cost as much as the rest. Instead a row is covered by
 * blocks of a fixed WIDTH, the last of which overlaps the one before: it must be harmless to do a
 * coordinate twice. In a block, LANES(j) visits the coordinates, and `lane` counts from 0. */
#define IN_BLOCKS(dim, ...)                                \
    do {                                                   \
        if ((dim) >= 8) BLOCKS_OF(8, dim, __VA_ARGS__)      \
        else if ((dim) >= 2) BLOCKS_OF(2, dim, __VA_ARGS__) \
        else BLOCKS_OF(1, dim, __VA_ARGS__)                 \
    } while (0)
#define BLOCKS_OF(width, dim, ...)                                 \
    for (ptrdiff_t next = 0; next < (dim); next += width) {        \
        enum { WIDTH = width };                                    \
        ptrdiff_t first = next + WIDTH > (dim) ? (dim) - WIDTH : next; \
        __VA_ARGS__                                                \
    }
#define LANES(j) VECTORIZED for (ptrdiff_t lane = 0, j = first; lane < WIDTH; lane++, j++)
#define ACROSS(j, dim, ...) IN_BLOCKS(dim, LANES(j) { __VA_ARGS__ })

extern const Kernel float32_kernels[], float64_kernels[]; /* Each ends with an empty entry. */

#endif

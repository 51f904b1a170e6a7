/* Reading a population. As in PyTorch, NaN is both the least and the greatest of all values. */

/* A `memcpy` of a fixed size is inlined. Of a loop, GCC would make a call for every block. */
INLINE void copy_row(real *restrict to, const real *restrict from, ptrdiff_t dim) {
    enum { WORTH_A_CALL = 64 };
    if (dim > WORTH_A_CALL) memcpy(to, from, (size_t)dim * sizeof *to);
    else IN_BLOCKS(dim, memcpy(to + first, from + first, WIDTH * sizeof *to););
}

/* The test changes nothing, but keeps a damaged checkpoint within the array. */
INLINE const real *row_at(const real *x, int64_t index, ptrdiff_t size, ptrdiff_t dim) {
    return x + ((uint64_t)index < (uint64_t)size ? index : 0) * dim;
}

/* The processor cannot foresee rows that are picked at random, so it is told so many turns ahead. */
enum { AHEAD = 4, IN_A_LINE = 64 / sizeof(real), MOST_LINES = 4 };

INLINE void prefetch_row(const real *row, ptrdiff_t dim) {
    EACH(line, MOST_LINES) if (line * IN_A_LINE < dim) PREFETCH(row + line * IN_A_LINE);
}

/* The first of the least. */
INLINE ptrdiff_t fittest(const real *cost, ptrdiff_t size) {
    ptrdiff_t best = 0;
    real least = cost[0];
    for (ptrdiff_t i = 1; i < size && least == least; i++)
        if (!(cost[i] >= least)) least = cost[best = i];
    return best;
}

INLINE void sum_columns(const real *restrict x, ptrdiff_t size, ptrdiff_t dim, real *restrict out) {
    IN_BLOCKS(dim,
        double sum[WIDTH] = {0};
        EACH(i, size) LANES(j) sum[lane] += x[i * dim + j];
        LANES(j) out[j] = (real)sum[lane];
    );
}

KERNEL(choose, "fND fND bn > fND") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *source[] = {ITEM(1), ITEM(0)};
    const uint8_t *chosen = ITEM(2);
    real *out = ITEM(3);
    if (!STRIDE(2)) dim *= size, size = 1;
    EACH(i, size) copy_row(out + i * dim, source[chosen[i] != 0] + i * dim, dim);
}

INLINE void find_extent(const real *restrict x, ptrdiff_t size, ptrdiff_t dim, real *restrict low,
                        real *restrict high) {
    IN_BLOCKS(dim,
        real least[WIDTH], most[WIDTH], poison[WIDTH] = {0};
        LANES(j) least[lane] = most[lane] = x[j];
        EACH(i, size) LANES(j) {
            real value = x[i * dim + j];
            least[lane] = value < least[lane] ? value : least[lane];
            most[lane] = value > most[lane] ? value : most[lane];
            poison[lane] = value == value ? poison[lane] : value;
        }
        LANES(j) low[j] = poison[lane] == 0 ? least[lane] : poison[lane];
        LANES(j) high[j] = poison[lane] == 0 ? most[lane] : poison[lane];
    );
}

KERNEL(extent, "fND > f1D f1D") { find_extent(ITEM(0), SIZE('N'), SIZE('D'), ITEM(1), ITEM(2)); }

KERNEL(spread, "fND f1D f1D > f ~ fD fD") {
    const real *lower = ITEM(1), *upper = ITEM(2);
    const real eps = sizeof(real) == 8 ? DBL_EPSILON : FLT_EPSILON, tiny = sizeof(real) == 8 ? DBL_MIN : FLT_MIN;
    real *low = ITEM(4), *high = ITEM(5), widest = 0;
    find_extent(ITEM(0), SIZE('N'), SIZE('D'), low, high);
    EACH(j, SIZE('D')) {
        real size = (real)fabs(low[j]), resolved = high[j] - low[j] - 4 * eps * size;
        real scale = upper[j] - lower[j] < 1 + size ? upper[j] - lower[j] : 1 + size;
        real share = (resolved < 0 ? 0 : resolved) / (scale < tiny ? tiny : scale);
        if (share > widest || share != share) widest = share;
    }
    *(real *)ITEM(3) = widest;
}

KERNEL(column_sums, "fND > f1D") { sum_columns(ITEM(0), SIZE('N'), SIZE('D'), ITEM(1)); }

/* So many rows of `out`, from row i on. */
#define PRODUCT_OF_ROWS(count)                                                     \
    IN_BLOCKS(dim,                                                                 \
        double sum[count][WIDTH] = {{0}};                                          \
        EACH(k, terms) EACH(row, count) {                                          \
            LANES(j) sum[row][lane] += a[(i + row) * terms + k] * b[k * dim + j];  \
        }                                                                          \
        EACH(row, count) LANES(j) out[(i + row) * dim + j] = (real)sum[row][lane]; \
    )

KERNEL(matrix_product, "fNK fKD > fND") {
    ptrdiff_t rows = SIZE('N'), terms = SIZE('K'), dim = SIZE('D');
    const real *restrict a = ITEM(0), *restrict b = ITEM(1);
    real *restrict out = ITEM(2);
    enum { TOGETHER = 4 }; /* A sum waits for itself, so several rows run side by side. */
    ptrdiff_t i = 0;
    for (; i + TOGETHER <= rows; i += TOGETHER) PRODUCT_OF_ROWS(TOGETHER);
    for (; i + 2 <= rows; i += 2) PRODUCT_OF_ROWS(2);
    if (i < rows) PRODUCT_OF_ROWS(1);
}

KERNEL(gram_matrix, "fNK > fNN") {
    enum { TOGETHER = 4 }; /* A sum waits for itself, so several run side by side. */
    ptrdiff_t rows = SIZE('N'), terms = SIZE('K');
    const real *restrict vectors = ITEM(0);
    real *restrict out = ITEM(1);
    for (ptrdiff_t i = 0, j = 0; i < rows;) {
        ptrdiff_t left[TOGETHER], right[TOGETHER];
        EACH(pair, TOGETHER) { /* The next pairs of the lower triangle, or else the first again. */
            left[pair] = i < rows ? i : 0;
            right[pair] = i < rows ? j : 0;
            if (++j > i) i++, j = 0;
        }
        double sum[TOGETHER] = {0};
        EACH(k, terms) EACH(pair, TOGETHER) {
            sum[pair] += vectors[left[pair] * terms + k] * vectors[right[pair] * terms + k];
        }
        EACH(pair, TOGETHER) {
            out[left[pair] * rows + right[pair]] = (real)sum[pair];
            out[right[pair] * rows + left[pair]] = (real)sum[pair];
        }
    }
}

KERNEL(take, "fND iK > fKD") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *x = ITEM(0);
    const int64_t *index = ITEM(1);
    real *out = ITEM(2);
    EACH(k, SIZE('K')) copy_row(out + k * dim, row_at(x, index[k], size, dim), dim);
}

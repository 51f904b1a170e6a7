/* The linear algebra of a local descent. Here a "trial" is one walker. */

INLINE real dot(const real *a, const real *b, ptrdiff_t dim) {
    double sum = 0;
    EACH(j, dim) sum += a[j] * b[j];
    return (real)sum;
}

KERNEL(two_loop, "fMD fMD fM fD fD > fD ~ fM") {
    ptrdiff_t pairs = SIZE('M'), dim = SIZE('D');
    const real *steps = ITEM(0), *changes = ITEM(1), *weight = ITEM(2), *diagonal = ITEM(3);
    real *restrict vector = ITEM(5), *restrict share = ITEM(6);
    copy_row(vector, ITEM(4), dim);
    EACH(k, pairs) {
        share[k] = weight[k] * dot(steps + k * dim, vector, dim);
        EACH(j, dim) vector[j] -= share[k] * changes[k * dim + j];
    }
    EACH(j, dim) vector[j] *= diagonal[j];
    for (ptrdiff_t k = pairs - 1; k >= 0; k--) {
        real amount = share[k] - weight[k] * dot(changes + k * dim, vector, dim);
        EACH(j, dim) vector[j] += amount * steps[k * dim + j];
    }
}

KERNEL(bfgs_update, "fDD fD f1 f1 fD f1 > fDD ~ fD fD") {
    ptrdiff_t dim = SIZE('D');
    const real *matrix = ITEM(0), *expected = ITEM(1), *change = ITEM(4);
    real foreseen = *(real *)ITEM(2), factor = *(real *)ITEM(3), seen = *(real *)ITEM(5);
    real *restrict out = ITEM(6), *restrict removed = ITEM(7), *restrict added = ITEM(8);
    EACH(j, dim) removed[j] = expected[j] / foreseen, added[j] = change[j] / seen;
    EACH(i, dim) EACH(j, dim) {
        real without_step = matrix[i * dim + j] - expected[i] * removed[j];
        out[i * dim + j] = without_step * factor + change[i] * added[j];
    }
}

KERNEL(push, "fMD fD b1 > fMD") {
    ptrdiff_t rows = SIZE('M'), dim = SIZE('D'), shift = *(uint8_t *)ITEM(2) != 0;
    real *out = ITEM(3);
    memcpy(out, ITEM(1), (size_t)dim * sizeof(real));
    memcpy(out + shift * dim, ITEM(0), (size_t)((rows - shift) * dim) * sizeof(real));
}

/* It keeps to the upper triangle, and passes over what the tensor code finds and never reads. */
KERNEL(solve, "fDD fDN > fDN ~ fDD") {
    ptrdiff_t dim = SIZE('D'), sides = SIZE('N');
    real *out = ITEM(2), *matrix = ITEM(3);
    copy_row(matrix, ITEM(0), dim * dim);
    copy_row(out, ITEM(1), dim * sides);
    EACH(k, dim) for (ptrdiff_t i = k + 1; i < dim; i++) {
        const real *restrict pivot_row = matrix + k * dim;
        real *restrict row = matrix + i * dim, factor = pivot_row[i] / pivot_row[k];
        for (ptrdiff_t j = i; j < dim; j++) row[j] -= factor * pivot_row[j];
        EACH(j, sides) out[i * sides + j] -= factor * out[k * sides + j];
    }
    for (ptrdiff_t k = dim - 1; k >= 0; k--) {
        EACH(j, sides) out[k * sides + j] /= matrix[k * dim + k];
        EACH(i, k) EACH(j, sides) out[i * sides + j] -= matrix[i * dim + k] * out[k * sides + j];
    }
}

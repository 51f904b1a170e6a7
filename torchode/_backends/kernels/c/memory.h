/* The memory of settings that have succeeded. */

KERNEL(near_cells, "i4 # fK fN1 r > fN ~ wN") {
    ptrdiff_t size = SIZE('N');
    const real *cells = ITEM(2), *deviate = ITEM(3), spread = VALUE(4);
    real *restrict out = ITEM(5);
    uint32_t *cell = ITEM(6);
    draw_below(stream_of(trial), salt_of("cell"), SIZE('K'), size, cell);
    EACH(i, size) out[i] = clamp(cells[cell[i]] + spread * deviate[i], 0, 1);
}

KERNEL(above_cells, "i4 # fK r fN1 > fN1 ~ wN") {
    ptrdiff_t size = SIZE('N');
    const real *cells = ITEM(2), end = VALUE(3), *share = ITEM(4);
    real *restrict out = ITEM(5);
    uint32_t *cell = ITEM(6);
    draw_below(stream_of(trial), salt_of("cell"), SIZE('K'), size, cell);
    EACH(i, size) out[i] = between(cells[cell[i]], end, share[i]);
}

KERNEL(relative_gains, "fN fN > fN") {
    ptrdiff_t size = SIZE('N');
    const real *before = ITEM(0), *after = ITEM(1), largest = sizeof(real) == 8 ? DBL_MAX : FLT_MAX;
    real *restrict gain = ITEM(2), greatest = sizeof(real) == 8 ? DBL_MIN : FLT_MIN;
    EACH(i, size) {
        real difference = before[i] - after[i];
        gain[i] = difference > largest ? largest : difference > 0 ? difference : 0;
    }
    EACH(i, size) greatest = gain[i] > greatest ? gain[i] : greatest;
    EACH(i, size) gain[i] /= greatest;
}

KERNEL(cell_to_write, "i1 bN #K > bK i1") {
    int64_t oldest = *(const int64_t *)ITEM(0);
    const uint8_t *succeeded = ITEM(1);
    ptrdiff_t size = SIZE('N'), cells = SIZE('K');
    uint8_t *written = ITEM(3), any = 0;
    EACH(i, size) any |= succeeded[i] != 0;
    EACH(k, cells) written[k] = any & (k == oldest);
    *(int64_t *)ITEM(4) = (int64_t)(((uint64_t)oldest + any) % (uint64_t)cells);
}

/* Deciding what is kept. */

enum { COUNTED = 128 }; /* Up to so many, counting the lesser ones beats any sort that branches. */
enum { RUNNING, TARGET };

/* An integer that sorts as PyTorch sorts the float: -0 equals 0, and NaN comes last. */
INLINE int64_t sort_key(double value) {
    int64_t bits;
    double unsigned_zero = value + 0.0;
    memcpy(&bits, &unsigned_zero, sizeof bits);
    return value != value ? INT64_MAX : bits < 0 ? bits ^ INT64_MAX : bits;
}

INLINE void merge(const int64_t *key, const int64_t *from, ptrdiff_t middle, ptrdiff_t end, int64_t *to) {
    ptrdiff_t a = 0, b = middle;
    EACH(i, end) {
        int second = a == middle || (b < end && key[from[b]] < key[from[a]]);
        to[i] = from[second ? b : a];
        b += second, a += !second;
    }
}

/* The stable order of `sign * cost`. `room` is (2, size). */
INLINE void sort_order(const real *cost, real sign, ptrdiff_t size, int64_t *order, int64_t *room) {
    int64_t *restrict key = room, *restrict merged = room + size;
    EACH(i, size) key[i] = sort_key(sign * cost[i]);
    int64_t descents = 0;
    EACH(i, size - 1) descents += key[i + 1] < key[i];
    if (!descents) { /* As after a selection of the fittest. */
        EACH(i, size) order[i] = i;
        return;
    }
    for (ptrdiff_t start = 0; start < size; start += COUNTED) {
        ptrdiff_t count = size - start < COUNTED ? size - start : COUNTED;
        uint8_t equals_placed[COUNTED] = {0};
        int64_t lesser[COUNTED];
        IN_BLOCKS(count,
            int64_t found[WIDTH] = {0};
            EACH(other, count) LANES(j) found[lane] += key[start + other] < key[start + j];
            LANES(j) lesser[j] = found[lane];
        );
        EACH(i, count) order[start + lesser[i] + equals_placed[lesser[i]]++] = start + i;
    }
    for (ptrdiff_t run = COUNTED; run < size; run *= 2) {
        for (ptrdiff_t start = 0; start < size; start += 2 * run) {
            ptrdiff_t left = size - start;
            merge(key, order + start, left < run ? left : run, left < 2 * run ? left : 2 * run, merged + start);
        }
        memcpy(order, merged, (size_t)size * sizeof *order);
    }
}

KERNEL(nan_last, "fN > fN") {
    const real *restrict values = ITEM(0);
    real *restrict out = ITEM(1);
    ptrdiff_t size = SIZE('N');
    EACH(i, size) out[i] = values[i] == values[i] ? values[i] : (real)INFINITY;
}

KERNEL(ranking, "fN > iN ~ i2N") { sort_order(ITEM(0), 1, SIZE('N'), ITEM(1), ITEM(2)); }

KERNEL(replace, "fND fN fND fN bN > fND fN") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *x[] = {ITEM(0), ITEM(2)}, *cost[] = {ITEM(1), ITEM(3)};
    const uint8_t *chosen = ITEM(4);
    real *out = ITEM(5), *out_cost = ITEM(6);
    EACH(i, size) {
        copy_row(out + i * dim, x[chosen[i] != 0] + i * dim, dim);
        out_cost[i] = cost[chosen[i] != 0][i];
    }
}

/* The challenger that each individual meets. `room` is (4, size), and begins with the result. */
INLINE const int64_t *match(const real *cost, const real *challenger_cost, int jumping, ptrdiff_t size,
                            int64_t *room) {
    int64_t *met = room, *worst_first = room + 2 * size, *best_first = room + 3 * size;
    if (jumping) {
        sort_order(cost, -1, size, worst_first, room);
        sort_order(challenger_cost, 1, size, best_first, room);
        EACH(i, size) met[worst_first[i]] = best_first[i];
    } else EACH(i, size) met[i] = i;
    return met;
}

INLINE int wins(real challenger, real holder, int jumping) {
    return (challenger < holder) | ((challenger == holder) & !jumping);
}

KERNEL(pair_off, "fN fND fN b11 > fND fN bN ~ i4N") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *cost = ITEM(0), *challengers = ITEM(1), *challenger_cost = ITEM(2);
    real *out = ITEM(4), *out_cost = ITEM(5);
    uint8_t jumping = *(uint8_t *)ITEM(3), *won = ITEM(6);
    const int64_t *met = match(cost, challenger_cost, jumping, size, ITEM(7));
    EACH(i, size) {
        copy_row(out + i * dim, challengers + met[i] * dim, dim);
        out_cost[i] = challenger_cost[met[i]];
        won[i] = (uint8_t)wins(out_cost[i], cost[i], jumping);
    }
}

KERNEL(survivors, "fND fN fND fN b11 > fND fN ~ i4N") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *x[] = {ITEM(0), ITEM(2)}, *cost[] = {ITEM(1), ITEM(3)};
    real *out = ITEM(5), *out_cost = ITEM(6);
    uint8_t jumping = *(uint8_t *)ITEM(4);
    const int64_t *met = match(cost[0], cost[1], jumping, size, ITEM(7));
    EACH(i, size) {
        int won = wins(cost[1][met[i]], cost[0][i], jumping);
        ptrdiff_t row = i + won * (met[i] - i);
        copy_row(out + i * dim, x[won] + row * dim, dim);
        out_cost[i] = cost[won][row];
    }
}

KERNEL(fittest_of_both, "fND fN fND fN bN > fND fN ~ fN iN iN iN i2N") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D'), entrants = 0;
    const real *x = ITEM(0), *cost = ITEM(1), *points = ITEM(2), *point_cost = ITEM(3);
    const uint8_t *chosen = ITEM(4);
    real *out = ITEM(5), *out_cost = ITEM(6), *entrant_cost = ITEM(7);
    int64_t *entrant = ITEM(8), *order = ITEM(9), *entrant_order = ITEM(10);
    sort_order(cost, 1, size, order, ITEM(11));
    /* Only a point that beats the worst can get in, and those are few. */
    int64_t worst = sort_key(cost[order[size - 1]]);
    EACH(i, size) {
        entrant[entrants] = i;
        entrant_cost[entrants] = chosen[i] ? point_cost[i] : (real)INFINITY;
        entrants += sort_key(entrant_cost[entrants]) < worst;
    }
    sort_order(entrant_cost, 1, entrants, entrant_order, ITEM(11));
    ptrdiff_t held = 0, entered = 0;
    EACH(i, size) {
        int64_t old = order[held], next_in = entered < entrants ? entrant_order[entered] : -1;
        int enters = next_in >= 0 && sort_key(entrant_cost[next_in]) < sort_key(cost[old]);
        copy_row(out + i * dim, enters ? points + entrant[next_in] * dim : x + old * dim, dim);
        out_cost[i] = enters ? entrant_cost[next_in] : cost[old];
        entered += enters, held += !enters;
    }
}

KERNEL(at_shares, "fN fK1 > iK ~ iN i2N") {
    ptrdiff_t size = SIZE('N');
    const real *share = ITEM(1);
    int64_t *out = ITEM(2), *order = ITEM(3);
    sort_order(ITEM(0), 1, size, order, ITEM(4));
    EACH(k, SIZE('K')) {
        real place = share[k] * (real)size;
        ptrdiff_t rank = place >= (real)size ? size : place > 0 ? (ptrdiff_t)place : 0;
        out[k] = order[rank < size ? rank : size - 1];
    }
}

KERNEL(elite_and_other, "i4 # fN f1 > iN iN ~ iN i2N wN wN") {
    Stream random = stream_of(trial);
    ptrdiff_t size = SIZE('N');
    real places = *(const real *)ITEM(3) * (real)size;
    ptrdiff_t elite = places >= (real)size ? size : places > 2 ? (ptrdiff_t)places : 2;
    int64_t *pbest = ITEM(4), *other = ITEM(5), *order = ITEM(6);
    uint32_t *first = ITEM(8), *second = ITEM(9);
    sort_order(ITEM(2), 1, size, order, ITEM(7));
    draw_below(random, salt_of("pbest"), elite < size ? elite : size, size, first);
    draw_below(random, salt_of("top donor"), size - 1, size, second);
    EACH(i, size) {
        ptrdiff_t rank = second[i] + (second[i] >= first[i]);
        pbest[i] = order[first[i]];
        other[i] = order[rank < size ? rank : 0];
    }
}

KERNEL(overwrite_oldest, "fND fN i1 fND fN bN > fND fN i1") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *points = ITEM(3), *cost = ITEM(4);
    const uint8_t *chosen = ITEM(5);
    real *out = ITEM(6), *out_cost = ITEM(7);
    ptrdiff_t place = (ptrdiff_t)(*(const uint64_t *)ITEM(2) % (uint64_t)size);
    copy_row(out, ITEM(0), size * dim);
    copy_row(out_cost, ITEM(1), size);
    EACH(i, size) {
        if (!chosen[i]) continue;
        copy_row(out + place * dim, points + i * dim, dim);
        out_cost[place] = cost[i];
        place = place + 1 < size ? place + 1 : 0;
    }
    *(int64_t *)ITEM(8) = place;
}

KERNEL(keep_best, "fD f i i i f fND fN > fD f i i i") {
    const real *old_x = ITEM(0), *old_cost = ITEM(1), *target = ITEM(5);
    const int64_t *old_nfev = ITEM(2), *old_nit = ITEM(3), *old_status = ITEM(4);
    const real *points = ITEM(6), *point_cost = ITEM(7);
    real *x = ITEM(8), *cost = ITEM(9);
    int64_t *nfev = ITEM(10), *nit = ITEM(11), *status = ITEM(12);
    ptrdiff_t size = SIZE('N'), dim = SIZE('D'), best = fittest(point_cost, size);
    int running = *old_status == RUNNING, improved = running && point_cost[best] < *old_cost;
    copy_row(x, improved ? points + best * dim : old_x, dim);
    *cost = improved ? point_cost[best] : *old_cost;
    *nfev = *old_nfev + running * size;
    *nit = *old_nit + running;
    *status = *cost <= *target ? TARGET : *old_status;
}

KERNEL(add_to_archive, "i4 # fAD i1 fND bN > fAD i1") {
    Stream random = stream_of(trial);
    ptrdiff_t capacity = SIZE('A'), size = SIZE('N'), dim = SIZE('D');
    const int64_t *old_filled = ITEM(3);
    const real *x = ITEM(4);
    const uint8_t *chosen = ITEM(5);
    real *out = ITEM(6);
    int64_t *filled = ITEM(7), count = *old_filled;
    uint32_t column = column_word(random, salt_of("evicted"), 0);
    copy_row(out, ITEM(2), capacity * dim);
    EACH(i, size) {
        if (!chosen[i]) continue;
        int64_t place = count < 0 ? 0 : count;
        if (count++ >= capacity) place = below(word_at(row_of(random, i), column), (uint32_t)capacity);
        copy_row(out + place * dim, x + i * dim, dim);
    }
    *filled = count < capacity ? count : capacity;
}

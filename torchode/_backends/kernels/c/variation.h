/* Making new points. A box is given as "f1D f1D f1D f1D": its ends, and then its limits. */

enum { REDRAW, REFLECT, MIDPOINT };

INLINE real clamp(real value, real lower, real upper) {
    value = value < lower ? lower : value;
    return value > upper ? upper : value;
}

INLINE real reflect(real value, real lower, real upper) {
    real clipped = clamp(value, lower, upper);
    return clipped + (clipped - value);
}

INLINE real midpoint(real value, real parent, real lower, real upper) {
    real from_lower = (parent + lower) / 2, from_upper = (parent + upper) / 2;
    real repaired = value < lower ? from_lower : value;
    return value > upper ? from_upper : repaired;
}

INLINE real between(real start, real end, real share) { return start + share * (end - start); }

/* Coordinate j of row i is the mutant's if `scale[i] * column[j] + offset[i] <= limit[i]`. */
typedef struct {
    uint32_t *restrict column, *restrict scale, *restrict offset, *restrict limit;
} Crossing;

/* `room` is scratch space "wD w3N". CR is at least 0, so the word 0 is always within the limit. */
INLINE Crossing draw_crossing(Stream random, const real *CR, ptrdiff_t stride, ptrdiff_t size,
                              ptrdiff_t dim, void *const *room) {
    uint32_t *rows = room[1], salt = salt_of("crossover");
    uint32_t place = column_word(random, salt_of("crossover place"), 0);
    Crossing crossing = {room[0], rows, rows + size, rows + 2 * size};
    column_words(random, salt, dim, crossing.column);
    EACH(i, size) {
        Row row = row_of(random, i);
        ptrdiff_t forced = below(word_at(row, place), (uint32_t)dim);
        crossing.scale[i] = row.scale;
        crossing.offset[i] = 0u - row.scale * column_word(random, salt, forced);
    }
    EACH(i, stride ? size : 1) {
        int64_t words = words_in(CR[i]);
        crossing.limit[i] = words > UINT32_MAX ? UINT32_MAX : (uint32_t)words;
    }
    if (!stride) EACH(i, size) crossing.limit[i] = crossing.limit[0];
    return crossing;
}

INLINE Row row_in(Crossing crossing, ptrdiff_t i) { return (Row){crossing.scale[i], crossing.offset[i]}; }

/* A mutation is `a + F * (b - c)` or `a + F * (b - c + d - e)`. Its `terms` name those points, as
 * hexadecimal digits from the lowest up: 1 to 5 for a donor, or one of these. */
enum { NO_TERM, OWN = 6, BEST = 7, MOST_DONORS = 5 };

/* The arguments are "i4 # fND fN fn1 #". `room` is scratch space "w5N w7N". */
INLINE void mutate_all(const Trial *trial, const Crossing *crossing, real *restrict out, void *const *room) {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D'), count = 0;
    const real *restrict x = ITEM(2), *weight = ITEM(4);
    uint32_t *numbers = room[1], *term[5];
    int uses_best = 0;
    EACH(k, 5) {
        ptrdiff_t digit = NUMBER(5) >> 4 * k & 7;
        term[k] = numbers + size * ((digit == NO_TERM ? OWN : digit) - 1);
        if (digit > count && digit <= MOST_DONORS && digit < size) count = digit;
        uses_best |= digit == BEST;
    }
    draw_donors(stream_of(trial), salt_of("donors"), size, count, numbers, room[0]);
    uint32_t best = uses_best ? (uint32_t)fittest(ITEM(3), size) : 0;
    EACH(i, size) numbers[(OWN - 1) * size + i] = (uint32_t)i, numbers[(BEST - 1) * size + i] = best;
    int two_differences = NUMBER(5) >> 12 != 0;
    EACH(i, size) {
        const real *a = x + term[0][i] * dim, *b = x + term[1][i] * dim, *c = x + term[2][i] * dim;
        const real *d = x + term[3][i] * dim, *e = x + term[4][i] * dim, *own = x + i * dim;
        real F = weight[i * STRIDE(4)];
        Row row = crossing ? row_in(*crossing, i) : (Row){0, 0};
        uint32_t limit = crossing ? crossing->limit[i] : 0;
#define CROSSED(mutant) ACROSS(j, dim, \
            real old = own[j], changed = mutant; \
            out[i * dim + j] = !crossing || word_at(row, crossing->column[j]) <= limit ? changed : old;)
        if (two_differences) CROSSED(a[j] + F * (b[j] - c[j] + d[j] - e[j]));
        else CROSSED(a[j] + F * (b[j] - c[j]));
    }
}

KERNEL(confine, "fND f1D f1D > fND") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict x = ITEM(0), *restrict lower = ITEM(1), *restrict upper = ITEM(2);
    real *restrict out = ITEM(3);
    EACH(i, size) ACROSS(j, dim, out[i * dim + j] = clamp(x[i * dim + j], lower[j], upper[j]););
}

KERNEL(repair, "i4 # fND fND # f1D f1D f1D f1D > fND ~ wD") {
    Stream random = stream_of(trial);
    ptrdiff_t size = SIZE('N'), dim = SIZE('D'), kind = NUMBER(4);
    const real *restrict candidate = ITEM(2), *restrict parent = ITEM(3);
    const real *restrict lower = ITEM(5), *restrict upper = ITEM(6);
    const real *restrict least = ITEM(7), *restrict most = ITEM(8);
    real *restrict out = ITEM(9);
    uint32_t *restrict column = ITEM(10);
    column_words(random, salt_of("repair"), dim, column);
    EACH(i, size) {
        Row row = row_of(random, i);
        const real *value = candidate + i * dim;
        real *repaired = out + i * dim;
        if (kind == REFLECT) ACROSS(j, dim, repaired[j] = reflect(value[j], least[j], most[j]););
        else if (kind == MIDPOINT) ACROSS(j, dim, repaired[j] = midpoint(value[j], parent[i * dim + j], least[j], most[j]););
        else ACROSS(j, dim,
            real redrawn = between(lower[j], upper[j], share_of(word_at(row, column[j])));
            repaired[j] = clamp(value[j], least[j], most[j]) == value[j] ? value[j] : redrawn;
        );
    }
}

KERNEL(reflect_some, "fND bND f1D f1D > fND ~ wND") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict x = ITEM(0), *restrict least = ITEM(2), *restrict most = ITEM(3);
    const uint8_t *restrict chosen = ITEM(1);
    real *restrict out = ITEM(4);
    uint32_t *restrict wide = ITEM(5); /* As in `chance`. */
    EACH(k, size * dim) wide[k] = chosen[k];
    EACH(i, size) ACROSS(j, dim,
        real value = x[i * dim + j], reflected = reflect(value, least[j], most[j]);
        out[i * dim + j] = wide[i * dim + j] ? reflected : value;
    );
}

KERNEL(binomial, "i4 # fND fND fn1 > fND ~ wD w3N") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict parent = ITEM(2), *restrict mutant = ITEM(3);
    real *restrict out = ITEM(5);
    Crossing crossing = draw_crossing(stream_of(trial), ITEM(4), STRIDE(4), size, dim, &ITEM(6));
    EACH(i, size) {
        Row row = row_in(crossing, i);
        uint32_t limit = crossing.limit[i];
        ACROSS(j, dim,
            real old = parent[i * dim + j], changed = mutant[i * dim + j];
            out[i * dim + j] = word_at(row, crossing.column[j]) <= limit ? changed : old;
        );
    }
}

KERNEL(splice, "fND fND iN1 fN1 fn1 > fND") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict parent = ITEM(0), *restrict mutant = ITEM(1), *log_share = ITEM(3), *log_CR = ITEM(4);
    const int64_t *start = ITEM(2);
    real *restrict out = ITEM(5);
    EACH(i, size) {
        real begin = (real)start[i], least = log_share[i], rate = log_CR[i * STRIDE(4)];
        ACROSS(j, dim,
            real distance = (real)(int32_t)j - begin, old = parent[i * dim + j], changed = mutant[i * dim + j];
            distance += distance < 0 ? (real)dim : 0;
            out[i * dim + j] = (least < distance * rate) | (distance == 0) ? changed : old;
        );
    }
}

KERNEL(mutate, "i4 # fND fN fn1 # > fND ~ w5N w7N") { mutate_all(trial, NULL, ITEM(6), &ITEM(7)); }

KERNEL(breed, "i4 # fND fN fn1 # fn1 > fND ~ w5N w7N wD w3N") {
    Crossing crossing = draw_crossing(stream_of(trial), ITEM(6), STRIDE(6), SIZE('N'), SIZE('D'), &ITEM(10));
    mutate_all(trial, &crossing, ITEM(7), &ITEM(8));
}

KERNEL(mutate_by_strategy, "i4 # fND fN iN1 fN1 f11 > fND ~ w5N w5N") {
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict x = ITEM(2), *best = x + fittest(ITEM(3), size) * dim, *weight = ITEM(5);
    const int64_t *strategy = ITEM(4);
    real *restrict out = ITEM(7), K = *(const real *)ITEM(6);
    uint32_t *donor = ITEM(8);
    draw_donors(stream_of(trial), salt_of("donors"), size, size > 5 ? 5 : 0, donor, ITEM(9));
    EACH(i, size) {
        const real *a = x + donor[i] * dim, *b = x + donor[size + i] * dim, *c = x + donor[2 * size + i] * dim;
        const real *d = x + donor[3 * size + i] * dim, *e = x + donor[4 * size + i] * dim, *own = x + i * dim;
        real F = weight[i], *mutant = out + i * dim;
        switch (strategy[i]) {
        case 0: ACROSS(j, dim, mutant[j] = a[j] + F * (b[j] - c[j]);); break;
        case 1: ACROSS(j, dim, mutant[j] = own[j] + F * (best[j] - own[j] + a[j] - b[j]) + F * (c[j] - d[j]);); break;
        case 3: ACROSS(j, dim, mutant[j] = between(own[j], a[j], K) + F * (b[j] - c[j]);); break;
        default: ACROSS(j, dim, mutant[j] = a[j] + F * (b[j] - c[j] + d[j] - e[j]););
        }
    }
}

/* Of the population and then the archive. Which it is cannot be predicted, so nothing branches. */
INLINE const real *row_of_union(const real *x, const real *archive, ptrdiff_t index, ptrdiff_t size,
                                ptrdiff_t capacity, ptrdiff_t dim) {
    const real *pool[] = {x, archive};
    ptrdiff_t archived = index >= size;
    return row_at(pool[archived], index - archived * size, size + archived * (capacity - size), dim);
}

KERNEL(breed_to_pbest, "i4 # fND fN iN1 fN fN f11 fAD i1 f1D f1D > fND ~ wD w3N wN wN iN i2N") {
    Stream random = stream_of(trial);
    ptrdiff_t size = SIZE('N'), dim = SIZE('D'), capacity = SIZE('A');
    const real *restrict x = ITEM(2), *weight = ITEM(5), *restrict least = ITEM(10), *restrict most = ITEM(11);
    const real *archive = ITEM(8), pull = *(const real *)ITEM(7);
    const int64_t *rank = ITEM(4), filled = *(const int64_t *)ITEM(9);
    real *restrict out = ITEM(12);
    uint32_t *restrict donor = ITEM(15), *restrict far_donor = ITEM(16);
    int64_t *order = ITEM(17);
    Crossing crossing = draw_crossing(random, ITEM(6), 1, size, dim, &ITEM(13));
    sort_order(ITEM(3), 1, size, order, ITEM(18));
    draw_donors(random, salt_of("donors"), size, 1, donor, far_donor);
    draw_below(random, salt_of("archived donor"), filled + size - 2, size, far_donor);
    EACH(i, size) {
        uint32_t own = (uint32_t)i;
        far_donor[i] += far_donor[i] >= (own < donor[i] ? own : donor[i]);
        far_donor[i] += far_donor[i] >= (own < donor[i] ? donor[i] : own);
    }
    EACH(i, size) {
        if (i + AHEAD < size) {
            prefetch_row(row_at(x, donor[i + AHEAD], size, dim), dim);
            prefetch_row(row_of_union(x, archive, far_donor[i + AHEAD], size, capacity, dim), dim);
        }
        const real *own = x + i * dim, *a = row_at(x, donor[i], size, dim);
        const real *b = row_of_union(x, archive, far_donor[i], size, capacity, dim);
        const real *leader = x + order[(uint64_t)rank[i] < (uint64_t)size ? rank[i] : 0] * dim;
        real F = weight[i];
        Row row = row_in(crossing, i);
        uint32_t limit = crossing.limit[i];
        ACROSS(j, dim,
            real old = own[j], mutant = old + F * (pull * (leader[j] - old) + (a[j] - b[j]));
            real value = word_at(row, crossing.column[j]) <= limit ? mutant : old;
            out[i * dim + j] = midpoint(value, old, least[j], most[j]);
        );
    }
}

KERNEL(breed_across, "i4 # fND fN fND iN iN iN fN fN f1D f1D f1D f1D > fND fN fN ~ wD w3N wD wN") {
    Stream random = stream_of(trial);
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict newest = ITEM(2), *cost = ITEM(3), *restrict top = ITEM(4), *weight = ITEM(8);
    const real *restrict lower = ITEM(10), *restrict upper = ITEM(11);
    const real *restrict least = ITEM(12), *restrict most = ITEM(13);
    const int64_t *pbest = ITEM(5), *added = ITEM(6), *removed = ITEM(7);
    real *restrict out = ITEM(14), *base_cost = ITEM(15), *crossed = ITEM(16);
    uint32_t *restrict column = ITEM(19), *restrict chosen = ITEM(20);
    Crossing crossing = draw_crossing(random, ITEM(9), 1, size, dim, &ITEM(17));
    column_words(random, salt_of("repair"), dim, column);
    draw_below(random, salt_of("base"), size, size, chosen);
    EACH(i, size) {
        if (i + AHEAD < size) {
            prefetch_row(newest + chosen[i + AHEAD] * dim, dim);
            prefetch_row(row_at(newest, added[i + AHEAD], size, dim), dim);
            prefetch_row(row_at(top, removed[i + AHEAD], size, dim), dim);
        }
        const real *base = newest + chosen[i] * dim, *leader = row_at(top, pbest[i], size, dim);
        const real *a = row_at(newest, added[i], size, dim), *b = row_at(top, removed[i], size, dim);
        real F = weight[i], *restrict candidate = out + i * dim;
        Row row = row_in(crossing, i);
        uint32_t limit = crossing.limit[i];
        ACROSS(j, dim,
            real old = base[j], mutant = old + F * (leader[j] - old + a[j] - b[j]);
            candidate[j] = word_at(row, crossing.column[j]) <= limit ? mutant : old;
        );
        int64_t changed = 0, outside = 0;
        EACH(j, dim) {
            changed += fabs(candidate[j] - base[j]) > 0;
            outside += !((least[j] <= candidate[j]) & (candidate[j] <= most[j]));
        }
        base_cost[i] = cost[chosen[i]];
        crossed[i] = (real)changed / (real)dim;
        if (!outside) continue;
        row = row_of(random, i);
        ACROSS(j, dim,
            real redrawn = between(lower[j], upper[j], share_of(word_at(row, column[j])));
            candidate[j] = clamp(candidate[j], least[j], most[j]) == candidate[j] ? candidate[j] : redrawn;
        );
    }
}

enum { MINMAX, RANDOM, QUASI, CENTROID };

INLINE real opposite_by(int rule, real x, real lower, real upper, real centre, real share) {
    if (rule == MINMAX) return lower + upper - x;
    if (rule == RANDOM) return between(lower, upper, share);
    if (rule == QUASI) return between((lower + upper) / 2, lower + upper - x, share);
    real opposite = 2 * centre - x, end = clamp(opposite, lower, upper);
    return end == opposite ? opposite : between(centre, end, share);
}

KERNEL(jump, "i4 # fND fND f1D f1D b11 b11 # > fND ~ fD fD fD wD") {
    Stream random = stream_of(trial);
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict x = ITEM(3), *lower = ITEM(4), *upper = ITEM(5);
    real *restrict out = ITEM(9), *restrict centre = ITEM(12);
    uint32_t *restrict column = ITEM(13), jumping = *(uint8_t *)ITEM(6), in_box = *(uint8_t *)ITEM(7);
    if (!jumping) {
        copy_row(out, ITEM(2), size * dim);
        return;
    }
    if (!in_box) find_extent(x, size, dim, ITEM(10), ITEM(11)), lower = ITEM(10), upper = ITEM(11);
    if (NUMBER(8) == CENTROID) {
        sum_columns(x, size, dim, centre);
        EACH(j, dim) centre[j] /= (real)size;
    }
    column_words(random, salt_of("opposite"), dim, column);
#define BY(rule)                                                                              \
    if (NUMBER(8) == rule) EACH(i, size) {                                                    \
        Row row = row_of(random, i);                                                          \
        ACROSS(j, dim, out[i * dim + j] = opposite_by(rule, x[i * dim + j], lower[j], upper[j], \
                                                      centre[j], share_of(word_at(row, column[j])));); \
    }
    BY(MINMAX) BY(RANDOM) BY(QUASI) BY(CENTROID)
#undef BY
}

KERNEL(fly, "i4 # fND fND fND fN f11 f11 f11 f1D f1D > fND fND ~ wD wD") {
    Stream random = stream_of(trial);
    ptrdiff_t size = SIZE('N'), dim = SIZE('D');
    const real *restrict here = ITEM(2), *restrict velocity = ITEM(3), *restrict own_best = ITEM(4);
    const real *restrict swarm_best = own_best + fittest(ITEM(5), size) * dim;
    const real inertia = *(real *)ITEM(6), c1 = *(real *)ITEM(7), c2 = *(real *)ITEM(8);
    const real *restrict least = ITEM(9), *restrict most = ITEM(10);
    real *restrict there = ITEM(11), *restrict new_velocity = ITEM(12);
    uint32_t *restrict own = ITEM(13), *restrict swarm = ITEM(14);
    column_words(random, salt_of("own"), dim, own);
    column_words(random, salt_of("swarm"), dim, swarm);
    EACH(i, size) {
        Row row = row_of(random, i);
        ACROSS(j, dim,
            ptrdiff_t at = i * dim + j;
            real move = inertia * velocity[at] +
                        c1 * share_of(word_at(row, own[j])) * (own_best[at] - here[at]) +
                        c2 * share_of(word_at(row, swarm[j])) * (swarm_best[j] - here[at]);
            real end = here[at] + move, rebound = -0.5f * move;
            there[at] = end;
            new_velocity[at] = (least[j] <= end) & (end <= most[j]) ? move : rebound;
        );
    }
}

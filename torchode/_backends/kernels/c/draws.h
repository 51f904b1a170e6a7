/* The random numbers of `_random.py`. A stream is given as "i4 #": the trial's key and the step. */

typedef struct {
    uint32_t left, right;
} Stream;

/* A row of a table of draws, whose words are `scale * column_word + offset`. */
typedef struct {
    uint32_t scale, offset;
} Row;

INLINE uint32_t scramble(uint32_t word) { return (word ^ word >> 16) * 0x21F0AAADu; }

INLINE uint32_t mix(uint32_t word) {
    word = scramble(word);
    word = (word ^ word >> 16) * 0x735A2D97u;
    return word ^ word >> 15;
}

INLINE uint32_t salt_of(const char *purpose) {
    uint32_t salt = 0x811C9DC5u;
    for (; *purpose; purpose++) salt = (salt ^ (uint32_t)*purpose) * 0x01000193u;
    return salt;
}

/* The stream is always the first two arguments. */
INLINE Stream stream_of(const Trial *trial) {
    const int64_t *key = ITEM(0);
    uint32_t step = (uint32_t)NUMBER(1);
    uint32_t left = (uint32_t)key[0] ^ mix(step ^ (uint32_t)key[1]);
    uint32_t right = step ^ mix(left ^ (uint32_t)key[2]);
    return (Stream){left ^ mix(right ^ (uint32_t)key[3]), right};
}

INLINE Row row_of(Stream random, ptrdiff_t row) {
    return (Row){mix(scramble((uint32_t)row ^ random.right) ^ random.left) >> 1 | 1,
                 mix(scramble((uint32_t)row ^ random.left) ^ random.right)};
}

INLINE uint32_t column_word(Stream random, uint32_t salt, ptrdiff_t column) {
    return mix(mix((uint32_t)column ^ salt ^ random.left) ^ random.right);
}

INLINE void column_words(Stream random, uint32_t salt, ptrdiff_t columns, uint32_t *words) {
    EACH(j, columns) words[j] = column_word(random, salt, j);
}

INLINE uint32_t word_at(Row row, uint32_t column) { return row.scale * column + row.offset; }

/* Uniform on 0, ..., high - 1. */
INLINE uint32_t below(uint32_t word, uint32_t high) { return (uint32_t)((uint64_t)word * high >> 32); }

INLINE real share_of(uint32_t word) {
    word = scramble(word);
    if (sizeof(real) == 8) return (real)(((double)word + 0.5) * 0x1p-32);
    return ((real)(int32_t)(word >> 9) + 0.5f) * 0x1p-23f;
}

/* So many of the words stand for a probability. NaN gets none. */
INLINE int64_t words_in(real probability) {
    return probability > 2 ? INT64_MAX : probability > -1 ? (int64_t)(probability * 0x1p32f) : -1;
}

/* Fills `drawn` (size) with numbers below `high`. */
INLINE void draw_below(Stream random, uint32_t salt, ptrdiff_t high, ptrdiff_t size, uint32_t *restrict drawn) {
    uint32_t column = column_word(random, salt, 0);
    EACH(i, size) drawn[i] = below(word_at(row_of(random, i), column), (uint32_t)high);
}

/* Fills `drawn` (count, size). `taken`, of the same shape, holds each column in ascending order. */
INLINE void draw_donors(Stream random, uint32_t salt, ptrdiff_t size, ptrdiff_t count,
                        uint32_t *restrict drawn, uint32_t *restrict taken) {
    EACH(i, size) taken[i] = (uint32_t)i;
    EACH(k, count) {
        uint32_t *donor = drawn + k * size, *greatest = taken + (k + 1) * size;
        uint32_t column = column_word(random, salt, k), left = (uint32_t)(size - 1 - k);
        EACH(i, size) donor[i] = below(word_at(row_of(random, i), column), left);
        EACH(m, k + 1) EACH(i, size) donor[i] += donor[i] >= taken[m * size + i];
        if (k + 1 == count) break;
        EACH(i, size) greatest[i] = donor[i];
        EACH(m, k + 1) EACH(i, size) {
            uint32_t a = taken[m * size + i], b = greatest[i];
            taken[m * size + i] = a < b ? a : b;
            greatest[i] = a < b ? b : a;
        }
    }
}

/* The arguments are those of `uniform`. */
INLINE void draw_uniform(const Trial *trial) {
    Stream random = stream_of(trial);
    ptrdiff_t rows = SIZE('N'), columns = SIZE('D');
    real *restrict out = ITEM(6);
    uint32_t *restrict column = ITEM(7);
    column_words(random, (uint32_t)NUMBER(2), columns, column);
    if (columns == 1) EACH(i, rows) out[i] = share_of(word_at(row_of(random, i), column[0]));
    else EACH(i, rows) {
        Row row = row_of(random, i);
        ACROSS(j, columns, out[i * columns + j] = share_of(word_at(row, column[j])););
    }
}

KERNEL(uniform, "i4 # # #N #D t > fND ~ wD") { draw_uniform(trial); }

KERNEL(centred, "i4 # # #N #D t > fND ~ wD") {
    real *out = ITEM(6);
    draw_uniform(trial);
    ptrdiff_t count = SIZE('N') * SIZE('D');
    EACH(k, count) out[k] = 2 * out[k] - 1;
}

KERNEL(chance, "i4 # # #N #D fn1 > bND ~ wD wND") {
    Stream random = stream_of(trial);
    ptrdiff_t rows = SIZE('N'), columns = SIZE('D');
    const real *probability = ITEM(5);
    uint8_t *restrict out = ITEM(6);
    uint32_t *restrict column = ITEM(7), *restrict wide = ITEM(8); /* A block of bytes fills no vector. */
    column_words(random, (uint32_t)NUMBER(2), columns, column);
    int64_t words = words_in(probability[0]);
    if (columns == 1 && !STRIDE(5)) EACH(i, rows) wide[i] = word_at(row_of(random, i), column[0]) < words;
    else EACH(i, rows) {
        Row row = row_of(random, i);
        if (STRIDE(5)) words = words_in(probability[i]);
        uint32_t any = words > 0, last = words > UINT32_MAX ? UINT32_MAX : (uint32_t)words - 1;
        ACROSS(j, columns, wide[i * columns + j] = any & (word_at(row, column[j]) <= last););
    }
    EACH(k, rows * columns) out[k] = (uint8_t)wide[k];
}

KERNEL(integers, "i4 # # #N #D in1 > iND") {
    Stream random = stream_of(trial);
    ptrdiff_t rows = SIZE('N'), columns = SIZE('D'), stride = STRIDE(5);
    const int64_t *high = ITEM(5);
    int64_t *restrict out = ITEM(6);
    EACH(j, columns) {
        uint32_t column = column_word(random, (uint32_t)NUMBER(2), j);
        EACH(i, rows) {
            uint64_t word = word_at(row_of(random, i), column);
            out[i * columns + j] = (int64_t)(word * (uint64_t)high[i * stride]) >> 32;
        }
    }
}

KERNEL(donors, "i4 # # #N #K > iKN ~ wKN wKN") {
    uint32_t *drawn = ITEM(6);
    int64_t *out = ITEM(5);
    draw_donors(stream_of(trial), (uint32_t)NUMBER(2), SIZE('N'), SIZE('K'), drawn, ITEM(7));
    EACH(k, SIZE('K') * SIZE('N')) out[k] = drawn[k];
}

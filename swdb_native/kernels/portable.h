/* The kernels in plain C, and what the other sets share with them. */

/* These are a query's look-up tables and a window's sums. `offsets.py` lists their fields. */
typedef struct Tables Tables;
typedef struct Sums Sums;

#define TABLE(type, field) ((const type *)((const char *)tables + TABLES_##field))
#define SUMS(type, field) ((type *)((char *)sums + SUMS_##field))

enum { MATCH_BATCH = 256 };

#define ALWAYS_INLINE static inline __attribute__((always_inline))

/* Each set finds a superset of a row's matching entries in its own way. All then add them up here,
   in the row's order and in double precision, so that a score does not depend on the set. */
ALWAYS_INLINE double add_matches(const Tables *tables, int64_t row, int64_t first,
                                 const uint8_t *matches, int count, double sum) {
    int64_t header = k_u32(row + ROW_SIZE_AND_FLAGS, 0), size = header & ROW_SIZE_MASK;
    int64_t low = row + ROW_TERMS, weights = low + (header & ROW_WIDE ? 4 : 2) * size;
    for (int j = 0; j < count; j++) {
        int64_t i = first + matches[j], term = k_u16(low, i);
        if (header & ROW_WIDE) term |= k_u16(low, size + i) << 16;
        double weight = header & ROW_HALF     ? k_half(k_u16(weights, i))
                        : !(header & ROW_BYTE) ? k_f32(weights, i)
                        : header & ROW_SIGNED  ? 2 * (int8_t)k_u8(weights, i) + 1
                                               : k_u8(weights, i);
        sum += k_f64(*TABLE(int64_t, WEIGHTS), term) * weight;
    }
    return sum;
}

ALWAYS_INLINE int64_t row_size(int64_t row) {
    return k_u32(row + ROW_SIZE_AND_FLAGS, 0) & ROW_SIZE_MASK;
}

ALWAYS_INLINE double row_scale(int64_t row) {
    int64_t scale = k_s16(row + ROW_SCALE, 0);
    if (k_u32(row + ROW_SIZE_AND_FLAGS, 0) & ROW_BYTE) return k_fine_scale(scale);
    return k_two_to(scale);
}

static double portable_score_row(int64_t query, int64_t row) {
    const Tables *tables = POINTER(Tables, query);
    uint8_t matches[MATCH_BATCH + 1];
    double sum = 0;
    for (int64_t first = 0, size = row_size(row); first < size; first += MATCH_BATCH) {
        int count = 0, width = k_least(MATCH_BATCH, size - first);
#pragma GCC unroll 4
        for (int i = 0; i < width; i++) {
            matches[count] = i;
            count += TABLE(uint8_t, PRESENT)[k_u16(row + ROW_TERMS, first + i)];
        }
        sum = add_matches(tables, row, first, matches, count, sum);
    }
    return sum * row_scale(row);
}

/* For each of a row's first 96 u16, this says which byte of its sketch has the level. The value is
   a pair of indices for a byte shuffle, in which 0x80 gives zero. The row's header has no level. */
#define LEVEL(i) (0x8000 | (__builtin_popcountll(SKETCH_GROUPS & ((2ull << (i) / 2) - 1)) - 1))
#define FOUR_LEVELS(i) LEVEL(i), LEVEL(i + 1), LEVEL(i + 2), LEVEL(i + 3)
#define EIGHT_LEVELS(i) FOUR_LEVELS(i), FOUR_LEVELS(i + 4)
_Static_assert(ROW_TERMS == 16 && SKETCH_TERMS == 88, "a sketch covers 8 lanes of header, then 88");
static const uint16_t level_places[96] __attribute__((aligned(64))) = {
    0x8080, 0x8080, 0x8080, 0x8080, 0x8080, 0x8080, 0x8080, 0x8080,
    EIGHT_LEVELS(0), EIGHT_LEVELS(8), EIGHT_LEVELS(16), EIGHT_LEVELS(24), EIGHT_LEVELS(32),
    EIGHT_LEVELS(40), EIGHT_LEVELS(48), EIGHT_LEVELS(56), EIGHT_LEVELS(64), EIGHT_LEVELS(72),
    EIGHT_LEVELS(80)};

/* The lanes past a short row's last term hold its weights. For each lane, this returns indices that
   give those no level, when they are combined with `level_places` by an or. */
ALWAYS_INLINE int64_t lanes_past_end(int64_t row) {
    static const uint16_t window[192] = {[96 ... 191] = 0x8080};
    return (intptr_t)(window + SKETCH_TERMS - k_least(row_size(row), SKETCH_TERMS));
}

ALWAYS_INLINE int32_t sum_by_table(const Tables *tables, int64_t sketch, int64_t row) {
    const int16_t *weight = TABLE(int16_t, CODE_WEIGHTS);
    int32_t sum = 0, group = 0;
    if (row_size(row) < SKETCH_TERMS) {
        for (int i = 0; i < row_size(row); i++)
            sum += weight[k_u16(row + ROW_TERMS, i)] * k_u8(sketch, level_places[8 + i] & 15);
        return sum;
    }
#pragma GCC unroll 88
    for (int i = 0; i < SKETCH_TERMS; i++) {
        group += weight[k_u16(row + ROW_TERMS, i)];
        if (i + 1 == SKETCH_TERMS || LEVEL(i + 1) != LEVEL(i)) {
            sum += group * (int32_t)k_u8(sketch, LEVEL(i) & 15);
            group = 0;
        }
    }
    return sum;
}

/* Some processors drop most of a burst of prefetches, so rows are asked for again, this far ahead
   of their turn. */
enum { SKETCHES_AHEAD = 12 };

ALWAYS_INLINE void fetch_start(int64_t pairs, int64_t i) {
    const char *row = POINTER(char, k_s64(pairs, 2 * i + 1));
    __builtin_prefetch(row);
    __builtin_prefetch(row + 64);
    __builtin_prefetch(row + 127);
    __builtin_prefetch(row + (k_u8(k_s64(pairs, 2 * i), SKETCH_TAIL) ? 191 : 127));
}

/* The body of `score_sketches`, given a set's ways to sum one sketch and to score one row. */
#define SCORE_SKETCHES(sum, score_row)                                                            \
    for (int64_t i = 0; i < count && i < SKETCHES_AHEAD; i++) fetch_start(pairs, i);              \
    for (int64_t i = 0; i < count; i++) {                                                         \
        int64_t sketch = k_s64(pairs, 2 * i), row = k_s64(pairs, 2 * i + 1);                      \
        if (i + SKETCHES_AHEAD < count) fetch_start(pairs, i + SKETCHES_AHEAD);                   \
        double scale = k_bits_float(k_u16(sketch + SKETCH_SCALE, 0) << 16);                       \
        POINTER(float, out)[i] = scale ? sum(tables, sketch, row) * scale * *TABLE(double, FACTOR) \
                                       : score_row(query, row) * *TABLE(double, UNIT);            \
    }

static void portable_score_sketches(int64_t query, int64_t pairs, int64_t count, int64_t out) {
    const Tables *restrict tables = POINTER(Tables, query);
    SCORE_SKETCHES(sum_by_table, portable_score_row)
}

/* Loops that the compiler vectorises by itself, for whichever set they are inlined into. */
ALWAYS_INLINE void spread_levels(int64_t levels, int64_t count, uint16_t step, int64_t out) {
    const uint8_t *restrict level = POINTER(uint8_t, levels);
    uint16_t *restrict score = POINTER(uint16_t, out);
    for (int64_t i = 0; i < ((count + 63) & -64); i++) score[i] = level[i] * step;
}

ALWAYS_INLINE int64_t best_score(int64_t scores, int64_t count) {
    const int16_t *score = POINTER(int16_t, scores);
    int16_t best = 0;
    for (int64_t i = 0; i < count; i++) best = score[i] > best ? score[i] : best;
    return best;
}

#define VECTORISED(set, target)                                                                   \
    target static void set##_spread(int64_t levels, int64_t count, int64_t step, int64_t out) {   \
        spread_levels(levels, count, step, out);                                                  \
    }                                                                                             \
    target static int64_t set##_best_block(int64_t scores, int64_t count) {                       \
        return best_score(scores, count);                                                         \
    }

VECTORISED(portable, )

static void portable_add_column(int64_t column, int64_t count, int64_t step, int64_t scores) {
    for (int64_t first = 0; first < count; first += 32) {
        const uint8_t *restrict pair = POINTER(uint8_t, column) + first / 2;
        uint16_t *restrict score = POINTER(uint16_t, scores) + first, narrow = step;
#pragma GCC unroll 1
        for (int i = 0; i < 16; i++) {
            score[i] += (uint16_t)(pair[i] & 15) * narrow;
            score[16 + i] += (uint16_t)(pair[i] >> 4) * narrow;
        }
    }
}

/* A bit for each of 64 scores that is above `under`. */
ALWAYS_INLINE uint64_t portable_above(int64_t scores, int16_t under) {
    uint8_t passes[64];
    for (int i = 0; i < 64; i++) passes[i] = POINTER(int16_t, scores)[i] > under;
    uint64_t mask = 0;
    /* The product gathers eight bytes of 0 or 1 into its top byte. */
    for (int i = 0; i < 8; i++)
        mask |= (uint64_t)k_s64((intptr_t)passes, i) * 0x0102040810204080 >> 56 << 8 * i;
    return mask;
}

static int64_t portable_select_blocks(int64_t scores, int64_t count, int64_t floor, int64_t out) {
    int64_t kept = 0;
    for (int64_t first = 0; first < count; first += 64) {
        uint64_t mask = portable_above(scores + 2 * first, floor - 1);
        for (mask &= ~0ull >> k_most(0, first + 64 - count); mask; mask &= mask - 1)
            k_put_u32(out, kept++, first + __builtin_ctzll(mask));
    }
    return kept;
}

static int64_t portable_select(int64_t scores, int64_t count, double floor, int64_t out) {
    const float *score = POINTER(float, scores), low = (float)floor;
    int64_t kept = 0;
    for (int64_t first = 0; first < count; first += 16) {
        int width = k_least(16, count - first), any = width < 16;
        if (!any) {
#pragma GCC unroll 1
            for (int i = 0; i < 16; i++) any |= -(score[first + i] >= low);
        }
        for (int i = 0; any && i < width; i++) {
            k_put_u32(out, kept, first + i);
            kept += score[first + i] >= low;
        }
    }
    return kept;
}

/* Scattered adds gain nothing from SIMD, so every set uses this. */
static inline char k_add_run(int64_t entries, int64_t count, int64_t step, int64_t scores) {
    uint16_t *score = POINTER(uint16_t, scores);
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) {
        uint32_t entry = k_u16(entries, i);
        score[entry >> 4] += (entry & 15) * (uint32_t)step;
    }
    return 1;
}

ALWAYS_INLINE void carry(Sums *sums, int64_t row, int64_t amount) {
    int64_t high = SUMS(uint8_t, HIGH)[row], count = *SUMS(int64_t, COUNT);
    SUMS(uint16_t, CARRIED)[count] = row;
    *SUMS(int64_t, COUNT) = count + !high;
    SUMS(uint8_t, HIGH)[row] = k_least(255, high + amount);
}

/* Adds to a byte, and shifts whether it overflowed into the mask. */
ALWAYS_INLINE uint32_t portable_add_byte(uint8_t *low, uint64_t row, uint8_t step, uint32_t mask) {
    uint32_t sum = low[row] + step;
    low[row] = sum;
    return 2 * mask + (sum >> 8);
}

/* A small array is read in place from its segment's head, where it may start at an odd address. */
typedef uint16_t Loose16 __attribute__((aligned(1)));

_Static_assert(GROUP_ROWS == 7, "ADD_GROUPS is unrolled for a level and seven rows");

/* Overflows are rare and unpredictable, so they are noted without a branch, and carried later. */
#define ADD_GROUPS(set, add_byte)                                                                 \
    __attribute__((noinline)) static int64_t set##_add_groups(                                    \
        int64_t groups, int64_t count, int64_t lowest, double factor, double less,                \
        int64_t address) {                                                                        \
        /* A list that is cut soon must not fetch what lies behind the cut. */                    \
        int64_t ahead = lowest ? 0 : 256;                                                         \
        Sums *sums = POINTER(Sums, address);                                                      \
        const Loose16 *first = POINTER(Loose16, groups), *group = first;                          \
        uint32_t *note = SUMS(uint32_t, NOTES);                                                   \
        for (; group < first + 8 * count && group[0] >= lowest; group += 8) {                     \
            __builtin_prefetch(group + ahead);                                                    \
            double exact = (k_bits_float((int64_t)group[0] << 16) - less) * factor;               \
            uint32_t step = (int32_t)(exact < 255 ? exact : carry_all(sums, group, exact)) + 1;   \
            uint32_t mask = 0;                                                                    \
            _Pragma("GCC unroll 7") for (int j = 7; j > 0; j--) {                                 \
                mask = add_byte(SUMS(uint8_t, LOW), group[j], step, mask);                        \
            }                                                                                     \
            *note = (group - first) << 8 | mask;                                                  \
            note += mask != 0;                                                                    \
        }                                                                                         \
        carry_noted(sums, first, note - SUMS(uint32_t, NOTES));                                   \
        return (group - first) / 8;                                                               \
    }

/* For a step of 256 or more, adds its high part. Returns `exact`, within its limit. */
__attribute__((noinline, cold)) static double carry_all(Sums *sums, const Loose16 *group,
                                                        double exact) {
    int32_t whole = exact < 65535 ? (int32_t)exact : 65535;
    for (int j = 1; j < 8; j++) carry(sums, group[j], (whole + 1) >> 8);
    return whole;
}

ALWAYS_INLINE void carry_noted(Sums *sums, const Loose16 *first, int64_t count) {
    const uint32_t *notes = SUMS(uint32_t, NOTES);
    for (int64_t i = 0; i < count; i++)
        for (uint32_t mask = notes[i] & 255; mask; mask &= mask - 1)
            carry(sums, first[(notes[i] >> 8) + 1 + __builtin_ctz(mask)], 1);
}

ADD_GROUPS(portable, portable_add_byte)

/* The kernels for AVX2. */
#define AVX2 __attribute__((target("avx2,bmi,bmi2,popcnt")))

AVX2 ALWAYS_INLINE __m256i load256(int64_t address) {
    return _mm256_loadu_si256(POINTER(__m256i, address));
}

/* A 16-byte table in both halves of a register. */
AVX2 ALWAYS_INLINE __m256i load_twice(const void *table) {
    return _mm256_broadcastsi128_si256(_mm_loadu_si128(table));
}

/* Appends first + i for each set bit i. The first eight are always written, to save branches. */
AVX2 ALWAYS_INLINE int list_bits(uint64_t mask, int first, uint8_t *out) {
    int count = __builtin_popcountll(mask);
    for (int i = 0; i < 8; i++, mask = _blsr_u64(mask)) out[i] = first + _tzcnt_u64(mask);
    for (int i = 8; mask; i++, mask = _blsr_u64(mask)) out[i] = first + _tzcnt_u64(mask);
    return count;
}

/* Zero in each byte whose low seven bits are not in the 128-bit set. */
AVX2 ALWAYS_INLINE __m256i in_set(const uint8_t *set, __m256i bytes) {
    __m256i table = load_twice(set);
    __m256i bit = _mm256_set1_epi64x(0x8040201008040201), nibble = _mm256_set1_epi8(15);
    return _mm256_and_si256(
        _mm256_shuffle_epi8(table, _mm256_and_si256(bytes, nibble)),
        _mm256_shuffle_epi8(bit, _mm256_and_si256(_mm256_srli_epi16(bytes, 4), nibble)));
}

/* A bit for each of 32 terms whose bits 0 to 6 and bits 7 to 13 both occur in the query. */
AVX2 ALWAYS_INLINE uint32_t avx2_maybe(const Tables *tables, int64_t terms) {
    __m256i a = load256(terms), b = load256(terms + 32), seven = _mm256_set1_epi16(127);
    __m256i low = _mm256_packus_epi16(_mm256_and_si256(a, seven), _mm256_and_si256(b, seven));
    __m256i high = _mm256_packus_epi16(_mm256_and_si256(_mm256_srli_epi16(a, 7), seven),
                                       _mm256_and_si256(_mm256_srli_epi16(b, 7), seven));
    __m256i both = _mm256_min_epu8(in_set(TABLE(uint8_t, LOW_BITS), low),
                                   in_set(TABLE(uint8_t, HIGH_BITS), high));
    __m256i absent = _mm256_cmpeq_epi8(both, _mm256_setzero_si256());
    return ~_mm256_movemask_epi8(_mm256_permute4x64_epi64(absent, 0xd8));
}

AVX2 static double avx2_score_row(int64_t query, int64_t row) {
    const Tables *tables = POINTER(Tables, query);
    uint8_t matches[MATCH_BATCH + 8];
    double sum = 0;
    for (int64_t first = 0, size = row_size(row); first < size; first += MATCH_BATCH) {
        int count = 0, width = k_least(MATCH_BATCH, size - first);
        for (int i = 0; i < width; i += 32) {
            uint32_t maybe = avx2_maybe(tables, row + ROW_TERMS + 2 * (first + i));
            count += list_bits(_bzhi_u32(maybe, k_least(32, width - i)), i, matches + count);
        }
        sum = add_matches(tables, row, first, matches, count, sum);
    }
    return sum * row_scale(row);
}

/* The weights of 32 codes times their levels, as eight sums. A shuffle looks 32 codes up in one
   layer, which is three times as fast as loads or gathers from the whole table. */
AVX2 ALWAYS_INLINE __m256i sum_of_32(const Tables *tables, int64_t row, int lane, __m256i levels) {
    int64_t codes = row + 2 * lane, places = (intptr_t)(level_places + lane);
    __m256i a = load256(codes), b = load256(codes + 32), byte = _mm256_set1_epi16(255);
    __m256i low = _mm256_packus_epi16(a & byte, b & byte);
    __m256i high = _mm256_packus_epi16(_mm256_srli_epi16(a, 8), _mm256_srli_epi16(b, 8));
    __m256i slot = low & _mm256_set1_epi8(15), weight_low = {0}, weight_high = {0};
    for (int i = 0; i < *TABLE(int64_t, LAYERS); i++) {
        const uint8_t *layer = TABLE(uint8_t, SHUFFLES) + 64 * (int64_t)i;
#define PICK(table) _mm256_shuffle_epi8(load_twice(layer + 16 * table), slot)
        __m256i found = _mm256_cmpeq_epi8(PICK(0), low) & _mm256_cmpeq_epi8(PICK(1), high);
        weight_low |= found & PICK(2);
        weight_high |= found & PICK(3);
    }
    int64_t past = lanes_past_end(row) + 2 * lane;
    __m256i first = _mm256_shuffle_epi8(levels, load256(places) | load256(past));
    __m256i second = _mm256_shuffle_epi8(levels, load256(places + 32) | load256(past + 32));
    return _mm256_add_epi32(
        _mm256_madd_epi16(_mm256_unpacklo_epi8(weight_low, weight_high), first),
        _mm256_madd_epi16(_mm256_unpackhi_epi8(weight_low, weight_high), second));
}

AVX2 ALWAYS_INLINE int32_t sum_by_shuffles(const Tables *tables, int64_t sketch, int64_t row) {
    __m256i levels = load_twice(POINTER(void, sketch));
    __m256i sums =
        _mm256_add_epi32(sum_of_32(tables, row, 0, levels), sum_of_32(tables, row, 32, levels));
    if (k_u8(sketch, SKETCH_TAIL))
        sums = _mm256_add_epi32(sums, sum_of_32(tables, row, 64, levels));
    __m128i half = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    half = _mm_add_epi32(half, _mm_shuffle_epi32(half, 0x4e));
    return _mm_cvtsi128_si32(_mm_add_epi32(half, _mm_shuffle_epi32(half, 0xb1)));
}

AVX2 static void avx2_score_sketches(int64_t query, int64_t pairs, int64_t count, int64_t out) {
    const Tables *restrict tables = POINTER(Tables, query);
    if (*TABLE(int64_t, LAYERS)) {
        SCORE_SKETCHES(sum_by_shuffles, avx2_score_row)
    } else {
        SCORE_SKETCHES(sum_by_table, avx2_score_row)
    }
}

VECTORISED(avx2, AVX2)

AVX2 ALWAYS_INLINE void add256(int64_t scores, __m256i levels, __m256i step) {
    __m256i sum = _mm256_add_epi16(load256(scores), _mm256_mullo_epi16(levels, step));
    _mm256_storeu_si256(POINTER(__m256i, scores), sum);
}

AVX2 static void avx2_add_column(int64_t column, int64_t count, int64_t step, int64_t scores) {
    __m256i steps = _mm256_set1_epi16(step);
    for (int64_t first = 0; first < count; first += 32) {
        __m256i pairs = _mm256_cvtepu8_epi16(_mm_loadu_si128(POINTER(__m128i, column + first / 2)));
        add256(scores + 2 * first, _mm256_and_si256(pairs, _mm256_set1_epi16(15)), steps);
        add256(scores + 2 * first + 32, _mm256_srli_epi16(pairs, 4), steps);
    }
}

/* Appends first + i for each set bit i, as 32-bit numbers. */
AVX2 ALWAYS_INLINE int64_t list_places(uint64_t mask, int64_t first, int64_t out, int64_t kept) {
    int64_t end = kept + __builtin_popcountll(mask);
    do {
        for (int i = 0; i < 4; i++, mask = _blsr_u64(mask))
            k_put_u32(out, kept + i, first + _tzcnt_u64(mask));
        kept += 4;
    } while (mask);
    return end;
}

AVX2 static int64_t avx2_select(int64_t scores, int64_t count, double floor, int64_t out) {
    __m256 low = _mm256_set1_ps((float)floor);
    int64_t kept = 0;
    for (int64_t first = 0; first < count; first += 64) {
        uint64_t mask = 0;
        for (int i = 0; i < 64; i += 8) {
            __m256 score = _mm256_loadu_ps(POINTER(float, scores) + first + i);
            mask |= (uint64_t)_mm256_movemask_ps(_mm256_cmp_ps(score, low, _CMP_GE_OQ)) << i;
        }
        kept = list_places(_bzhi_u64(mask, k_least(64, count - first)), first, out, kept);
    }
    return kept;
}

AVX2 ALWAYS_INLINE uint64_t avx2_above(int64_t scores, int16_t under) {
    uint64_t mask = 0;
    for (int i = 0; i < 64; i += 32) {
        __m256i a = _mm256_cmpgt_epi16(load256(scores + 2 * i), _mm256_set1_epi16(under));
        __m256i b = _mm256_cmpgt_epi16(load256(scores + 2 * i + 32), _mm256_set1_epi16(under));
        __m256i both = _mm256_permute4x64_epi64(_mm256_packs_epi16(a, b), 0xd8);
        mask |= (uint64_t)(uint32_t)_mm256_movemask_epi8(both) << i;
    }
    return mask;
}

#define SELECT_BLOCKS(set, target)                                                                \
    target static int64_t set##_select_blocks(int64_t scores, int64_t count, int64_t floor,       \
                                              int64_t out) {                                      \
        int64_t kept = 0;                                                                         \
        for (int64_t first = 0; first < count; first += 64) {                                     \
            uint64_t mask = set##_above(scores + 2 * first, floor - 1);                           \
            kept = list_places(_bzhi_u64(mask, k_least(64, count - first)), first, out, kept);    \
        }                                                                                         \
        return kept;                                                                              \
    }

SELECT_BLOCKS(avx2, AVX2)

/* No compiler finds these two instructions, which take a fifth less time. */
ALWAYS_INLINE uint32_t x86_add_byte(uint8_t *low, uint64_t row, uint8_t step, uint32_t mask) {
    __asm__("addb %b2, %1; adc %0, %0" : "+r"(mask), "+m"(low[row]) : "r"(step) : "cc");
    return mask;
}

ADD_GROUPS(avx2, x86_add_byte)

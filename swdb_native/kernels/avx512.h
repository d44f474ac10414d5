/* The kernels for AVX-512 F, BW and VL, which every AVX-512 server has. */
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512vl,avx2,bmi,bmi2,popcnt")))

AVX512 ALWAYS_INLINE __m512i load512(int64_t address) {
    return _mm512_loadu_si512(POINTER(void, address));
}

/* For each of 32 lanes, the entry of a 64-entry table that the lane's low six bits name. */
AVX512 ALWAYS_INLINE __m512i pick(const void *table, __m512i slots) {
    int64_t address = (intptr_t)table;
    return _mm512_permutex2var_epi16(load512(address), slots, load512(address + 64));
}

/* In the low bit of each lane, whether the lane's low ten bits are in the 1,024-bit set. */
AVX512 ALWAYS_INLINE __m512i in_bloom(const uint16_t *set, __m512i keys) {
    __m512i bit = _mm512_and_si512(_mm512_srli_epi16(keys, 6), _mm512_set1_epi16(15));
    return _mm512_srlv_epi16(pick(set, keys), bit);
}

AVX512 static double avx512_score_row(int64_t query, int64_t row) {
    const Tables *tables = POINTER(Tables, query);
    const uint16_t *bloom = TABLE(uint16_t, BLOOM);
    uint8_t matches[MATCH_BATCH + 8];
    double sum = 0;
    for (int64_t first = 0, size = row_size(row); first < size; first += MATCH_BATCH) {
        int count = 0, width = k_least(MATCH_BATCH, size - first);
        for (int i = 0; i < width; i += 32) {
            __m512i terms = load512(row + ROW_TERMS + 2 * (first + i));
            __m512i high = in_bloom(bloom + 64, _mm512_srli_epi16(terms, 6));
            __m512i both = _mm512_and_si512(in_bloom(bloom, terms), high);
            uint32_t maybe = _mm512_test_epi16_mask(both, _mm512_set1_epi16(1));
            count += list_bits(_bzhi_u32(maybe, k_least(32, width - i)), i, matches + count);
        }
        sum = add_matches(tables, row, first, matches, count, sum);
    }
    return sum * row_scale(row);
}

/* The query's weight for each of 32 codes, or zero, from a cuckoo table held in registers. */
AVX512 ALWAYS_INLINE __m512i look_up(const Tables *tables, __m512i codes) {
    const uint16_t *key = TABLE(uint16_t, KEYS);
    const int16_t *weight = TABLE(int16_t, KEY_WEIGHTS);
    __m512i multiplier = _mm512_set1_epi16((int16_t)*TABLE(int64_t, MULTIPLIER));
    __m512i other = _mm512_srli_epi16(_mm512_mullo_epi16(codes, multiplier), 10);
    __mmask32 first = _mm512_cmpeq_epi16_mask(pick(key, codes), codes);
    __mmask32 second = _mm512_cmpeq_epi16_mask(pick(key + 64, other), codes);
    __m512i weights = _mm512_maskz_mov_epi16(first, pick(weight, codes));
    return _mm512_mask_mov_epi16(weights, second, pick(weight + 64, other));
}

AVX512 ALWAYS_INLINE int32_t sum_in_registers(const Tables *tables, int64_t sketch, int64_t row) {
    __m512i levels = _mm512_broadcast_i32x4(_mm_loadu_si128(POINTER(__m128i, sketch)));
    __m512i sums = _mm512_setzero_si512();
    for (int lane = 0; lane < (k_u8(sketch, SKETCH_TAIL) ? 96 : 64); lane += 32) {
        __m512i places = _mm512_or_si512(load512((intptr_t)(level_places + lane)),
                                         load512(lanes_past_end(row) + 2 * lane));
        __m512i spread = _mm512_shuffle_epi8(levels, places);
        __m512i weights = look_up(tables, load512(row + 2 * lane));
        sums = _mm512_add_epi32(sums, _mm512_madd_epi16(weights, spread));
    }
    return _mm512_reduce_add_epi32(sums);
}

AVX512 static void avx512_score_sketches(int64_t query, int64_t pairs, int64_t count, int64_t out) {
    const Tables *restrict tables = POINTER(Tables, query);
    if (*TABLE(int64_t, MULTIPLIER)) {
        SCORE_SKETCHES(sum_in_registers, avx512_score_row)
    } else {
        avx2_score_sketches(query, pairs, count, out);
    }
}

VECTORISED(avx512, AVX512)

AVX512 static void avx512_add_column(int64_t column, int64_t count, int64_t step, int64_t scores) {
    __m512i steps = _mm512_set1_epi16(step), shifts = _mm512_maskz_set1_epi16(0xffff0000, 4);
    for (int64_t first = 0; first < count; first += 32) {
        __m128i pairs = _mm_loadu_si128(POINTER(__m128i, column + first / 2));
        __m512i twice = _mm512_cvtepu8_epi16(_mm256_broadcastsi128_si256(pairs));
        __m512i levels = _mm512_and_si512(_mm512_srlv_epi16(twice, shifts), _mm512_set1_epi16(15));
        __m512i added = _mm512_mullo_epi16(levels, steps);
        __m512i sum = _mm512_add_epi16(load512(scores + 2 * first), added);
        _mm512_storeu_si512(POINTER(void, scores + 2 * first), sum);
    }
}

AVX512 ALWAYS_INLINE uint64_t avx512_above(int64_t scores, int16_t under) {
    uint64_t a = _mm512_cmpgt_epi16_mask(load512(scores), _mm512_set1_epi16(under));
    uint64_t b = _mm512_cmpgt_epi16_mask(load512(scores + 64), _mm512_set1_epi16(under));
    return a | b << 32;
}

SELECT_BLOCKS(avx512, AVX512)
#define avx512_add_groups avx2_add_groups

AVX512 static int64_t avx512_select(int64_t scores, int64_t count, double floor, int64_t out) {
    __m512 low = _mm512_set1_ps((float)floor);
    int64_t kept = 0;
    for (int64_t first = 0; first < count; first += 64) {
        uint64_t mask = 0;
        for (int i = 0; i < 64; i += 16) {
            __m512 score = _mm512_loadu_ps(POINTER(float, scores) + first + i);
            mask |= (uint64_t)_mm512_cmp_ps_mask(score, low, _CMP_GE_OQ) << i;
        }
        kept = list_places(_bzhi_u64(mask, k_least(64, count - first)), first, out, kept);
    }
    return kept;
}

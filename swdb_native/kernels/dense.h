/* The kernels for dense vectors, in every set. */

/* The compiler vectorises this loop by itself. The lanes make every set add in the same order. */
#define DOT(set, target)                                                                          \
    target static double set##_dot(int64_t query, int64_t vector, int64_t size) {                 \
        double lanes[16] = {0};                                                                   \
        int64_t whole = size & -16;                                                               \
        for (int64_t i = 0; i < whole; i += 16)                                                   \
            _Pragma("GCC unroll 1") for (int j = 0; j < 16; j++)                                  \
                lanes[j] += k_f64(query, i + j) * k_f32(vector, i + j);                           \
        for (int64_t i = whole; i < size; i++)                                                    \
            lanes[i - whole] += k_f64(query, i) * k_f32(vector, i);                               \
        for (int gap = 8; gap; gap /= 2)                                                          \
            for (int j = 0; j < gap; j++) lanes[j] += lanes[j + gap];                             \
        return lanes[0];                                                                          \
    }

DOT(portable, )

_Static_assert(CODE_ROWS == 32 && 16 * PROBE_TOP_LEVEL < 256, "8 stripes are added up in bytes");

/* Adds the levels of 8 stripes to the sums of a block's rows. */
#ifdef __aarch64__
#include <arm_neon.h>

ALWAYS_INLINE void add_stripes(const uint8_t *levels, const uint8_t *codes, uint16_t *sums) {
    for (int first = 0; first < CODE_ROWS; first += 16) {
        uint8x16_t sum = vdupq_n_u8(0);
        for (int i = 0; i < 8; i++) {
            uint8x16_t code = vld1q_u8(codes + CODE_ROWS * i + first);
            sum += vqtbl1q_u8(vld1q_u8(levels + 32 * i), code & 15);
            sum += vqtbl1q_u8(vld1q_u8(levels + 32 * i + 16), code >> 4);
        }
        vst1q_u16(sums + first, vaddw_u8(vld1q_u16(sums + first), vget_low_u8(sum)));
        vst1q_u16(sums + first + 8, vaddw_high_u8(vld1q_u16(sums + first + 8), sum));
    }
}
#else
ALWAYS_INLINE void add_stripes(const uint8_t *levels, const uint8_t *codes, uint16_t *sums) {
    for (int row = 0; row < CODE_ROWS; row++) {
        uint32_t sum = 0;
        for (int i = 0; i < 8; i++) {
            uint32_t code = codes[CODE_ROWS * i + row];
            sum += levels[32 * i + code % 16] + levels[32 * i + 16 + code / 16];
        }
        sums[row] += sum;
    }
}
#endif

static void portable_bound_codes(int64_t probe, int64_t stripes, int64_t block, int64_t count,
                                 int64_t bounds, int64_t peaks) {
    float step = k_f32(probe + PROBE_STEP, 0), offset = k_f32(probe + PROBE_OFFSET, 0);
    float along = k_f32(probe + PROBE_ALONG, 0), base = k_f32(probe + PROBE_BASE, 0);
    for (int64_t i = 0; i < count; i++, block += CODE_STRIPES + CODE_ROWS * stripes) {
        uint16_t sums[CODE_ROWS] = {0};
        for (int64_t j = 0; j < stripes; j += 8)
            add_stripes(POINTER(uint8_t, probe + PROBE_LEVELS + 32 * j),
                        POINTER(uint8_t, block + CODE_STRIPES + CODE_ROWS * j), sums);
        float peak = NO_BOUND;
        for (int row = 0; row < CODE_ROWS; row++) {
            float bound = (float)k_f32(block, row) * (sums[row] * step + offset) +
                          ((float)k_f32(block + CODE_ALONG, row) * along + base);
            k_put_f32(bounds, CODE_ROWS * i + row, bound);
            peak = bound > peak ? bound : peak;
        }
        k_put_f32(peaks, i, peak);
    }
}

#ifdef __x86_64__
DOT(avx2, AVX2)

/* The processor's own prefetching stops at the end of each page, and this distance bridges that. */
enum { CODES_AHEAD = 1024 };

/* Turns the u16 sums of a block's rows into their bounds, and returns the largest. */
AVX2 ALWAYS_INLINE float write_bounds(int64_t probe, int64_t block, const __m256i halves[2],
                                      int64_t bounds) {
#define FOR_ALL(field) _mm256_broadcast_ss(POINTER(float, probe + PROBE_##field))
    __m256 step = FOR_ALL(STEP), offset = FOR_ALL(OFFSET), along = FOR_ALL(ALONG);
    __m256 base = FOR_ALL(BASE), peak = _mm256_set1_ps(NO_BOUND);
#pragma GCC unroll 4
    for (int row = 0; row < CODE_ROWS; row += 8) {
        __builtin_prefetch(POINTER(char, block + 8 * row + CODES_AHEAD));
        __m128i sums = row % 16 ? _mm256_extracti128_si256(halves[row / 16], 1)
                                : _mm256_castsi256_si128(halves[row / 16]);
        __m256 sum = _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(sums));
        __m256 bound = _mm256_loadu_ps(POINTER(float, block) + row) * (sum * step + offset) +
                       (_mm256_loadu_ps(POINTER(float, block + CODE_ALONG) + row) * along + base);
        _mm256_storeu_ps(POINTER(float, bounds) + row, bound);
        peak = _mm256_max_ps(bound, peak); /* If the bound is NaN, this keeps the peak. */
    }
    __m128 half = _mm_max_ps(_mm256_castps256_ps128(peak), _mm256_extractf128_ps(peak, 1));
    half = _mm_max_ps(half, _mm_movehl_ps(half, half));
    return _mm_cvtss_f32(_mm_max_ps(half, _mm_movehdup_ps(half)));
}

/* Takes a block from each half of the array at a time, which takes a sixth less time. The two share
   the loads of the levels, and two streams are read faster than one. */
AVX2 static void avx2_bound_codes(int64_t probe, int64_t stripes, int64_t blocks, int64_t count,
                                  int64_t bounds, int64_t peaks) {
    const __m256i nibble = _mm256_set1_epi8(15);
    int64_t size = CODE_STRIPES + CODE_ROWS * stripes;
    for (int64_t i = 0; i < (count + 1) / 2; i++) {
        int64_t pair[2] = {i, i + count / 2};
        __m256i halves[2][2] = {0};
        for (int64_t first = 0; first < stripes; first += 8) {
            __m256i sums[2] = {0};
#pragma GCC unroll 8
            for (int s = 0; s < 8; s++) {
                const uint8_t *levels = POINTER(uint8_t, probe + PROBE_LEVELS + 32 * (first + s));
                __m256i low = load_twice(levels), high = load_twice(levels + 16);
                for (int j = 0; j < 2; j++) {
                    int64_t at = blocks + size * pair[j] + CODE_STRIPES + CODE_ROWS * (first + s);
                    if (s % 2 == j) __builtin_prefetch(POINTER(char, at + CODES_AHEAD));
                    __m256i code = load256(at);
                    /* Without this, the compiler loads the code twice and spills the sums. */
                    __asm__("" : "+x"(code), "+x"(sums[j]));
                    __m256i a = _mm256_shuffle_epi8(low, code & nibble);
                    __m256i b = _mm256_shuffle_epi8(high, _mm256_srli_epi16(code, 4) & nibble);
                    sums[j] = _mm256_add_epi8(sums[j], _mm256_add_epi8(a, b));
                }
            }
            for (int j = 0; j < 2; j++) {
                __m128i a = _mm256_castsi256_si128(sums[j]);
                __m128i b = _mm256_extracti128_si256(sums[j], 1);
                halves[j][0] = _mm256_add_epi16(halves[j][0], _mm256_cvtepu8_epi16(a));
                halves[j][1] = _mm256_add_epi16(halves[j][1], _mm256_cvtepu8_epi16(b));
            }
        }
#pragma GCC unroll 2
        for (int j = 0; j < 2; j++) {
            int64_t block = blocks + size * pair[j], out = bounds + 4 * CODE_ROWS * pair[j];
            k_put_f32(peaks, pair[j], write_bounds(probe, block, halves[j], out));
        }
    }
}

#define avx512_dot avx2_dot
#define avx512_bound_codes avx2_bound_codes
#endif

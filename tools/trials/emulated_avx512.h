/* AVX-512 for a processor that lacks it: SIMDe's intrinsics, and the six that SIMDe 0.7.4 lacks. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

typedef union {
    __m512i whole;
    __m256i half;
    __m128i quarter;
    uint8_t u8[64];
    int16_t s16[32];
    uint32_t u32[16];
} Lanes;

#define COMPARE(name, operator)                                                                   \
    static inline uint32_t name(__m512i a, __m512i b) {                                           \
        Lanes x = {a}, y = {b};                                                                   \
        uint32_t mask = 0;                                                                        \
        for (int i = 0; i < 32; i++) mask |= (uint32_t)(x.s16[i] operator y.s16[i]) << i;         \
        return mask;                                                                              \
    }
COMPARE(equal_lanes, ==)
COMPARE(greater_lanes, >)

static inline __m512i widen_bytes(__m256i bytes) {
    Lanes in = {.half = bytes}, out;
    for (int i = 0; i < 32; i++) out.s16[i] = in.u8[i];
    return out.whole;
}

static inline __m256i widen_some_bytes(uint16_t mask, __m128i bytes) {
    Lanes in = {.quarter = bytes}, out;
    for (int i = 0; i < 16; i++) out.s16[i] = mask >> i & 1 ? in.u8[i] : 0;
    return out.half;
}

static inline __m512i pad_with_zeros(__m256i half) {
    Lanes out = {.u8 = {0}};
    memcpy(out.u8, &half, sizeof half);
    return out.whole;
}

static inline int32_t sum_lanes(__m512i lanes) {
    Lanes in = {lanes};
    uint32_t sum = 0;
    for (int i = 0; i < 16; i++) sum += in.u32[i];
    return sum;
}

#define _mm512_cmpeq_epi16_mask equal_lanes
#define _mm512_cmpgt_epi16_mask greater_lanes
#define _mm512_cvtepu8_epi16 widen_bytes
#define _mm256_maskz_cvtepu8_epi16 widen_some_bytes
#define _mm512_zextsi256_si512 pad_with_zeros
#define _mm512_reduce_add_epi32 sum_lanes

/* SIMDe's alias for this one takes the wrong arguments. */
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16

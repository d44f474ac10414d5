/* AVX-512 for a processor that lacks it: SIMDe's intrinsics, and the four that SIMDe 0.7.4 lacks. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

typedef union {
    __m512i whole;
    __m256i half;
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

static inline int32_t sum_lanes(__m512i lanes) {
    Lanes in = {lanes};
    uint32_t sum = 0;
    for (int i = 0; i < 16; i++) sum += in.u32[i];
    return sum;
}

#define _mm512_cmpeq_epi16_mask equal_lanes
#define _mm512_cmpgt_epi16_mask greater_lanes
#define _mm512_cvtepu8_epi16 widen_bytes
#define _mm512_reduce_add_epi32 sum_lanes

/* SIMDe's alias for this one takes the wrong arguments. */
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16

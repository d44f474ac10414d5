/* Loads, stores and conversions for typed Python. `__init__.py` says what each one means.

   Addresses travel as int64_t. Every access goes through memcpy, so none needs alignment and none
   breaks the aliasing rules. A primitive that returns None returns the char 1, as mypyc expects. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define POINTER(type, address) ((type *)(intptr_t)(address))

#define ACCESSORS(name, stored, passed)                                                           \
    static inline passed k_##name(int64_t address, int64_t i) {                                   \
        stored value;                                                                             \
        memcpy(&value, POINTER(char, address) + i * (int64_t)sizeof value, sizeof value);         \
        return value;                                                                             \
    }                                                                                             \
    static inline char k_put_##name(int64_t address, int64_t i, passed given) {                   \
        stored value = (stored)given;                                                             \
        memcpy(POINTER(char, address) + i * (int64_t)sizeof value, &value, sizeof value);         \
        return 1;                                                                                 \
    }

ACCESSORS(u8, uint8_t, int64_t)
ACCESSORS(u16, uint16_t, int64_t)
ACCESSORS(s16, int16_t, int64_t)
ACCESSORS(u32, uint32_t, int64_t)
ACCESSORS(s64, int64_t, int64_t)
ACCESSORS(f32, float, double)
ACCESSORS(f64, double, double)

static inline int64_t k_at(int64_t table, int64_t offset) {
    return k_s64(table, (uint64_t)offset / (uint64_t)CHUNK_BYTES) + offset;
}

static inline char k_prefetch(int64_t address) {
    /* With the L2 hint, more misses are in flight at once than with the L1 hint. */
    __builtin_prefetch(POINTER(void, address), 0, 2);
    return 1;
}

static inline char k_is_sanitized(void) {
#ifdef __SANITIZE_ADDRESS__
    return 1;
#else
    return 0;
#endif
}

static inline char k_copy(int64_t to, int64_t source, int64_t size) {
    memmove(POINTER(void, to), POINTER(void, source), size);
    return 1;
}

static inline char k_fill(int64_t to, int64_t byte, int64_t size) {
    memset(POINTER(void, to), byte, size);
    return 1;
}

static inline int64_t k_sortable(int64_t address) {
    return __builtin_bswap64(k_s64(address, 0)) ^ (UINT64_C(1) << 63);
}

static inline int64_t k_compare(int64_t left, int64_t right, int64_t size) {
    int order = memcmp(POINTER(void, left), POINTER(void, right), size);
    return (order > 0) - (order < 0);
}

static inline char k_contains(int64_t text, int64_t size, int64_t needle, int64_t needle_size) {
    return memmem(POINTER(void, text), size, POINTER(void, needle), needle_size) != NULL;
}

static inline int64_t k_float_bits(double value) {
    float narrow = (float)value;
    uint32_t bits;
    memcpy(&bits, &narrow, sizeof bits);
    return bits;
}

static inline double k_bits_float(int64_t bits) {
    uint32_t narrow = (uint32_t)bits;
    float value;
    memcpy(&value, &narrow, sizeof value);
    return value;
}

static inline double k_two_to(int64_t exponent) {
    uint64_t bits = (uint64_t)(exponent + 1023) << 52;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline double k_fine_scale(int64_t bits) {
    return (128 + (bits & 127)) * k_two_to(bits >> 7);
}

static inline int64_t k_exponent(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (int64_t)(bits >> 52 & 0x7ff) - 1023;
}

static inline double k_half(int64_t bits) {
    return k_bits_float((bits & 0x8000) << 16 | ((bits & 0x7fff) + (112 << 10)) << 13);
}

static inline double k_real(int64_t value) { return (double)value; }
static inline int64_t k_whole(double value) { return (int64_t)value; }
static inline double k_ratio(double a, double b) { return a / b; }
static inline double k_power(double base, double exponent) { return pow(base, exponent); }
static inline double k_root(double value) { return sqrt(value); }
static inline int64_t k_quotient(int64_t a, int64_t b) { return a / b; }
static inline int64_t k_least(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t k_most(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t k_is_less(int64_t a, int64_t b) { return a < b; }
static inline int64_t k_lowest_bit(int64_t word) { return __builtin_ctzll(word); }
static inline int64_t k_right(int64_t word, int64_t shift) { return (uint64_t)word >> shift; }
static inline int64_t k_left(int64_t word, int64_t shift) { return (uint64_t)word << shift; }

static inline int64_t k_slot(int64_t key, int64_t slots) {
    return ((uint64_t)key * 0x9e3779b97f4a7c15u >> 32) * (uint64_t)slots >> 32;
}

/* The C behind `swdb_native.kernels`. The build includes this file ahead of mypyc's output, and
   defines each constant of `offsets.py` as a macro. */
#include <Python.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || __SIZEOF_POINTER__ != 8
#error "swdb needs a 64-bit little-endian processor"
#endif

#ifdef Py_GIL_DISABLED
#error "swdb needs a Python that has the GIL"
#endif

#include "memory.h"
#include "interpreter.h"
#include "portable.h"

enum { PORTABLE_SET, AVX2_SET, AVX512_SET };
static int kernel_set = PORTABLE_SET;

#ifdef __x86_64__
#include <immintrin.h>

#include "avx2.h"
#include "avx512.h"

#define DISPATCH(call)                                                                            \
    (kernel_set == AVX512_SET ? avx512_##call                                                     \
     : kernel_set == AVX2_SET ? avx2_##call                                                       \
                              : portable_##call)

static inline int64_t k_best_set(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2")) return PORTABLE_SET;
    if (!__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("avx512vl")) return AVX2_SET;
    return AVX512_SET;
}
#else
#define DISPATCH(call) portable_##call

static inline int64_t k_best_set(void) { return PORTABLE_SET; }
#endif

#include "dense.h"

static inline int64_t k_current_set(void) { return kernel_set; }

static inline char k_use_set(int64_t set) {
    kernel_set = set;
    return 1;
}

static inline double k_score_row(int64_t query, int64_t row) {
    return DISPATCH(score_row(query, row));
}

static inline char k_score_sketches(int64_t query, int64_t pairs, int64_t count, int64_t out) {
    DISPATCH(score_sketches(query, pairs, count, out));
    return 1;
}

static inline char k_spread(int64_t levels, int64_t count, int64_t step, int64_t out) {
    DISPATCH(spread(levels, count, step, out));
    return 1;
}

static inline char k_add_column(int64_t column, int64_t count, int64_t step, int64_t scores) {
    DISPATCH(add_column(column, count, step, scores));
    return 1;
}

static inline int64_t k_best_block(int64_t scores, int64_t count) {
    return DISPATCH(best_block(scores, count));
}

static inline int64_t k_select_blocks(int64_t scores, int64_t count, int64_t floor, int64_t out) {
    return DISPATCH(select_blocks(scores, count, floor, out));
}

static inline int64_t k_add_groups(int64_t groups, int64_t count, int64_t lowest, double factor,
                                   double less, int64_t sums) {
    return DISPATCH(add_groups(groups, count, lowest, factor, less, sums));
}

static inline int64_t k_select(int64_t scores, int64_t count, double floor, int64_t out) {
    return DISPATCH(select(scores, count, floor, out));
}

static inline double k_dot(int64_t query, int64_t vector, int64_t size) {
    return DISPATCH(dot(query, vector, size));
}

static inline char k_bound_codes(int64_t probe, int64_t stripes, int64_t blocks, int64_t count,
                                 int64_t bounds, int64_t peaks) {
    DISPATCH(bound_codes(probe, stripes, blocks, count, bounds, peaks));
    return 1;
}

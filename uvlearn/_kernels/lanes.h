/* One vector type, `vec`, and the few operations that differ between instruction sets. */
#ifndef UVLEARN_LANES_H
#define UVLEARN_LANES_H

#include <math.h>
#include <string.h>

#include "vector.h"

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

/* Unasked, GCC leaves the sums of short loops in memory. Asked, clang does. */
#if defined(__GNUC__) && !defined(__clang__)
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 8
#define BLOCK_VECTORS 4
typedef __m512d vec;
INLINE vec splat(double x) { return _mm512_set1_pd(x); }
INLINE vec fmadd(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec product_error(vec a, vec b, vec product) { return _mm512_fmsub_pd(a, b, product); }
INLINE vec load_first(const double *p, size n) { return _mm512_maskz_loadu_pd((1 << n) - 1, p); }
INLINE void store_first(double *p, size n, vec v) { _mm512_mask_storeu_pd(p, (1 << n) - 1, v); }
INLINE vec pair_sums(vec a, vec b) { return _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b); }
INLINE vec half_sums(vec a, vec b) {
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xDD);
}
/* Lane i of the result is the sum of v[i]. */
INLINE vec lane_sums(const vec *v) {
    return half_sums(half_sums(pair_sums(v[0], v[1]), pair_sums(v[2], v[3])),
                     half_sums(pair_sums(v[4], v[5]), pair_sums(v[6], v[7])));
}
INLINE void transpose(vec *v) {
    vec w[8], x[8];
    UNROLLED for (int i = 0; i < 4; i++) {
        w[i] = _mm512_unpacklo_pd(v[2 * i], v[2 * i + 1]);
        w[i + 4] = _mm512_unpackhi_pd(v[2 * i], v[2 * i + 1]);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        x[i] = _mm512_shuffle_f64x2(w[2 * i], w[2 * i + 1], 0x88);
        x[i + 4] = _mm512_shuffle_f64x2(w[2 * i], w[2 * i + 1], 0xDD);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        v[i] = _mm512_shuffle_f64x2(x[2 * i], x[2 * i + 1], 0x88);
        v[i + 4] = _mm512_shuffle_f64x2(x[2 * i], x[2 * i + 1], 0xDD);
    }
}

#elif defined(__AVX2__) && defined(__FMA__)
#include <immintrin.h>
#define LANES 4
#define BLOCK_VECTORS 3
typedef __m256d vec;
INLINE vec splat(double x) { return _mm256_set1_pd(x); }
INLINE vec fmadd(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec product_error(vec a, vec b, vec product) { return _mm256_fmsub_pd(a, b, product); }
INLINE vec load_first(const double *p, size n) {
    __m256i mask = _mm256_cmpgt_epi64(_mm256_set1_epi64x(n), _mm256_setr_epi64x(0, 1, 2, 3));
    return _mm256_maskload_pd(p, mask);
}
/* In pieces, because a masked store is slow on AMD's processors. */
INLINE void store_first(double *p, size n, vec v) {
    __m128d low = _mm256_castpd256_pd128(v);
    if (n == 1) _mm_store_sd(p, low);
    else _mm_storeu_pd(p, low);
    if (n == 3) _mm_store_sd(p + 2, _mm256_extractf128_pd(v, 1));
}
INLINE vec lane_sums(const vec *v) {
    vec low = _mm256_hadd_pd(v[0], v[1]), high = _mm256_hadd_pd(v[2], v[3]);
    return _mm256_permute2f128_pd(low, high, 0x20) + _mm256_permute2f128_pd(low, high, 0x31);
}
INLINE void transpose(vec *v) {
    vec w[4] = {_mm256_unpacklo_pd(v[0], v[1]), _mm256_unpackhi_pd(v[0], v[1]),
                _mm256_unpacklo_pd(v[2], v[3]), _mm256_unpackhi_pd(v[2], v[3])};
    UNROLLED for (int i = 0; i < 2; i++) {
        v[i] = _mm256_permute2f128_pd(w[i], w[i + 2], 0x20);
        v[i + 2] = _mm256_permute2f128_pd(w[i], w[i + 2], 0x31);
    }
}

#else
#define BLOCK_VECTORS 3
#if defined(__GNUC__)
#define LANES 2
typedef double vec __attribute__((vector_size(16)));
INLINE vec splat(double x) { return (vec){x, x}; }
INLINE vec lane_sums(const vec *v) { return (vec){v[0][0] + v[0][1], v[1][0] + v[1][1]}; }
INLINE void transpose(vec *v) {
    vec first = {v[0][0], v[1][0]}, second = {v[0][1], v[1][1]};
    v[0] = first, v[1] = second;
}
#else
#define LANES 1
typedef double vec;
INLINE vec splat(double x) { return x; }
INLINE vec lane_sums(const vec *v) { return v[0]; }
INLINE void transpose(vec *v) { (void)v; }
#endif
INLINE vec fmadd(vec a, vec b, vec c) { return a * b + c; }
/* A partial vector holds a single value here. */
INLINE vec load_first(const double *p, size n) { return (void)n, splat(*p); }
INLINE void store_first(double *p, size n, vec v) { (void)n, memcpy(p, &v, sizeof *p); }
/* Dekker: the products of 26-bit halves are exact. */
INLINE vec upper_half(vec x) {
    vec spread = x * splat(134217729.0);
    return spread - (spread - x);
}
INLINE vec product_error(vec a, vec b, vec product) {
    vec a1 = upper_half(a), b1 = upper_half(b), a2 = a - a1, b2 = b - b1;
    return ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2;
}
#endif

INLINE vec load(const double *p) {
    vec v;
    memcpy(&v, p, sizeof v);
    return v;
}
INLINE void store(double *p, vec v) { memcpy(p, &v, sizeof v); }
INLINE double total(vec v) {
    double lanes[LANES], sum = 0;
    store(lanes, v);
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

#endif

/* Vector loops over small row-major tiles, compiled once per instruction set.
 *
 * Every leading dimension `ld` is a multiple of PADDING, so no loop has a tail. Except in
 * `gather`, a `width` or count of `columns` is rounded up to whole vectors, within that padding.
 */
#ifndef UVLEARN_VECTOR_H
#define UVLEARN_VECTOR_H

#include <stddef.h>
#include <stdint.h>

#define PADDING 8

#if defined(__GNUC__)
#define prefetch(address) __builtin_prefetch(address)
#define prefetch_far(address) __builtin_prefetch(address, 0, 2)
#else
#define prefetch(address) ((void)0)
#define prefetch_far(address) ((void)0)
#endif

typedef ptrdiff_t size;

enum { OVERWRITE, ADD, ADD_UPPER };

typedef struct {
    const char *name;

    /* out[i, :columns] = scale[i] * (data[index[i], :] - center[level[i], :]) */
    void (*gather)(size rows, size columns, const double *data, size row_step, size column_step,
                   const int64_t *index, int consecutive, const double *center, size center_ld,
                   const int64_t *level, const double *scale, double *out, size ld);

    /* out = a b, or out += a b, where a[i, j] is a[i * row_step + j * inner_step].
     * ADD_UPPER may skip entries below the diagonal. */
    void (*multiply)(size rows, size inner, size width, const double *a, size row_step,
                     size inner_step, const double *b, size b_ld, double *out, size out_ld,
                     int mode);

    /* The same with one leading dimension. Meanwhile, at an even pace, it prefetches the
     * `bytes` from `next` on, so that reading the next tile overlaps with the arithmetic. */
    void (*multiply_tile)(size rows, size inner, size columns, size ld, const double *a,
                          size row_step, size inner_step, const double *b, double *out, int mode,
                          const void *next, size bytes);

    /* out = a[:, :inner] b + a[:, inner:] in twice the working precision; b is upper triangular. */
    void (*precise_multiply)(size rows, size inner, size ld, const double *a, const double *b,
                             double *out);

    /* out[j] += sum of a[:, j]^2, for the vectors that hold first <= j < end */
    void (*add_squares)(size rows, size first, size end, const double *a, size ld, double *out);

    /* out[j] = a[:, j] . b[:, j] */
    void (*column_dots)(size rows, size columns, size ld, const double *a, const double *b,
                        double *out);

    /* table[slot[i], :] += scale[i * scale_step] * a[i, :], skipping negative slots */
    void (*scatter)(size rows, size columns, const double *a, size ld, const double *scale,
                    size scale_step, const int64_t *slot, double *table, size table_ld);

    /* out[i, :] = factor * scale[i] * table[slot[i], :], or += that. The reverse of `scatter`. */
    void (*spread)(size rows, size columns, const double *table, size table_ld,
                   const int64_t *slot, const double *scale, double factor, double *out, size ld,
                   int mode);

    /* out[:rows, :] = first * a + second * b; out may be either of them. */
    void (*mix)(size rows, size columns, size ld, double first, const double *a, double second,
                const double *b, double *out);

    /* out[i, j] = factor * a[i, :length] . b[j, :length], or += that, for j < count exactly.
     * The padding of a or of b is zero. */
    void (*dots)(size rows, size count, size length, double factor, const double *a, size a_ld,
                 const double *b, size b_ld, double *out, size out_ld, int mode);

    /* out[i, j] = a[i, j] * scale[j], or += that, for j < columns exactly. */
    void (*scale_columns)(size rows, size columns, const double *a, size a_ld, const double *scale,
                          double *out, size out_ld, int mode);

    /* a = factor * (a + a'), for a square of k rows. */
    void (*symmetrise)(size k, double factor, double *a, size ld);

    /* The upper triangle of table[slot[i]] += a[i, :k]' a[i, :k], skipping negative slots */
    void (*scatter_outer)(size rows, size k, size width, const double *a, size ld,
                          const int64_t *slot, double *table);

    /* With z = mask * a[i, :] and s = table[slot[i], :], the four rows of out get
     * z'z, z'diag(t)z, z's and z'diag(t)s. */
    void (*row_forms)(size rows, size columns, const double *a, size ld, const double *mask,
                      const double *t, const int64_t *slot, const double *table, size table_ld,
                      double *out, size out_ld);

    /* Lanes of the upper triangle of m'm, for Appendix C's six vectors m, in out[6][6][PADDING].
     * The rows of `terms` are the four of row_forms, then iota, n_c, G_cc and (G^2)_cc. */
    void (*add_products)(size rows, const double *terms, size ld, double *out);

    /* Add the traces between one cluster and the clusters before it to out[:3], then add the
     * cluster to their sums `running`. The identity is in traces.pyx. */
    void (*cross_traces)(size k, size ld, const double *form, const double *mu, const double *z,
                         double alpha, const double *t, double *running, double *out);
} Vector;

/* The variants that this processor can run, best first, ending in NULL. */
const Vector *const *supported_variants(void);

#endif

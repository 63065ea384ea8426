/* The loops that vector.h describes. VARIANT names the instruction set. */
#include "lanes.h"

/* Run a loop with its width as a constant where that is small, so that it unrolls. */
#define WITH_WIDTH(loop, width, ...) \
    ((width) == 0           ? loop(0, __VA_ARGS__) \
     : (width) == LANES     ? loop(LANES, __VA_ARGS__) \
     : (width) == 2 * LANES ? loop(2 * LANES, __VA_ARGS__) \
     : (width) == 3 * LANES ? loop(3 * LANES, __VA_ARGS__) \
     : (width) == 4 * LANES ? loop(4 * LANES, __VA_ARGS__) \
                            : loop(width, __VA_ARGS__))

INLINE size in_whole_vectors(size columns) { return (columns + LANES - 1) / LANES * LANES; }

INLINE void gather_rows(const size body, size tail, size rows, const double *data, size row_step,
                        const int64_t *index, const double *center, size center_ld,
                        const int64_t *level, const double *scale, double *out, size ld) {
    for (size i = 0; i < rows; i++, out += ld) {
        const double *row = data + index[i] * row_step, *shift = center + level[i] * center_ld;
        vec factor = splat(scale[i]);
        for (size j = 0; j < body; j += LANES)
            store(out + j, factor * (load(row + j) - load(shift + j)));
        if (tail)
            store_first(out + body, tail,
                        factor * (load_first(row + body, tail) - load_first(shift + body, tail)));
    }
}

/* LANES columns of consecutive rows from column-major data, a square at a time. */
INLINE void gather_squares(size rows, const double *data, size column_step, const double *center,
                           size center_ld, const int64_t *level, const double *scale, double *out,
                           size ld) {
    for (size first = 0; first < rows; first += LANES) {
        vec square[LANES];
        UNROLLED for (int j = 0; j < LANES; j++) {
            square[j] = load(data + j * column_step + first);
            prefetch_far((const void *)((uintptr_t)(data + j * column_step + first) + 8 * rows));
        }
        transpose(square);
        UNROLLED for (int lane = 0; lane < LANES; lane++) {
            size i = first + lane;
            store(out + i * ld,
                  splat(scale[i]) * (square[lane] - load(center + level[i] * center_ld)));
        }
    }
}

static void gather(size rows, size columns, const double *data, size row_step, size column_step,
                   const int64_t *index, int consecutive, const double *center, size center_ld,
                   const int64_t *level, const double *scale, double *out, size ld) {
    if (column_step != 1 || columns == 1) {
        size j = 0;
        if (consecutive && row_step == 1 && rows % LANES == 0)
            for (; j + LANES <= columns; j += LANES)
                gather_squares(rows, data + index[0] + j * column_step, column_step, center + j,
                               center_ld, level, scale, out + j, ld);
        for (; j < columns; j++) {
            const double *column = data + j * column_step;
            if (center_ld) {
                for (size i = 0; i < rows; i++)
                    out[i * ld + j] =
                        scale[i] * (column[index[i] * row_step] - center[level[i] * center_ld + j]);
            } else {
                double shift = center[j];
                for (size i = 0; i < rows; i++)
                    out[i * ld + j] = scale[i] * (column[index[i] * row_step] - shift);
            }
        }
        return;
    }
    size tail = columns % LANES;
    WITH_WIDTH(gather_rows, columns - tail, tail, rows, data, row_step, index, center, center_ld,
               level, scale, out, ld);
}

#define MOST_INNER 192

typedef struct {
    size inner, row_step, inner_step, b_ld, out_ld;
    int mode;
    double pace; /* bytes to prefetch for each multiply-add */
} Product;

/* `rows` and `vectors` are constants at every call, so the sums stay in registers. */
INLINE void multiply_block(const int rows, const int vectors, const Product p, const double *a,
                           const double *b, double *out, uintptr_t *ahead) {
    vec sums[8][BLOCK_VECTORS], right[BLOCK_VECTORS];
    size step = (size)(p.pace * (rows * vectors)) + 1;
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int v = 0; v < vectors; v++) {
            sums[i][v] = splat(0);
            if (!ahead) prefetch(out + i * p.out_ld + v * LANES);
        }
    for (size j = 0; j < p.inner; j++, a += p.inner_step, b += p.b_ld) {
        if (ahead) prefetch_far((const void *)*ahead), *ahead += step;
        UNROLLED for (int v = 0; v < vectors; v++) right[v] = load(b + v * LANES);
        UNROLLED for (int i = 0; i < rows; i++) {
            vec left = splat(a[i * p.row_step]);
            UNROLLED for (int v = 0; v < vectors; v++) sums[i][v] = fmadd(left, right[v], sums[i][v]);
        }
    }
    UNROLLED for (int i = 0; i < rows; i++, out += p.out_ld)
        UNROLLED for (int v = 0; v < vectors; v++) {
            if (p.mode != OVERWRITE) sums[i][v] += load(out + v * LANES);
            store(out + v * LANES, sums[i][v]);
        }
}

/* One strip of columns. A narrow strip takes more rows at once, to hide the FMA's latency. */
INLINE void multiply_strip(const int vectors, size rows, const Product p, const double *a,
                           const double *b, double *out, uintptr_t *ahead) {
    size i = 0;
#define BLOCKS(n) \
    for (; i + n <= rows; i += n) \
        multiply_block(n, vectors, p, a + i * p.row_step, b, out + i * p.out_ld, ahead)
    if (vectors == 1) BLOCKS(8);
    if (vectors == 2) BLOCKS(6);
    if (vectors <= 2) BLOCKS(5);
    BLOCKS(4);
    BLOCKS(3);
    BLOCKS(2);
    BLOCKS(1);
#undef BLOCKS
}

/* Without `ahead`, the inner dimension is at most MOST_INNER. */
INLINE void multiply_strips(size rows, size width, const Product p, const double *a,
                            const double *b, double *out, uintptr_t *ahead) {
    vec copy[MOST_INNER * BLOCK_VECTORS];
    for (size j = 0, vectors; j < width; j += vectors * LANES) {
        vectors = (width - j) / LANES;
        /* A last strip of one vector would be slow. */
        if (vectors > BLOCK_VECTORS) vectors = BLOCK_VECTORS - (vectors == BLOCK_VECTORS + 1);
        if (p.mode == ADD_UPPER && vectors > 2) vectors = 2;
        size end = j + vectors * LANES, needed = p.mode == ADD_UPPER && end < rows ? end : rows;
        Product q = p;
        const double *strip = b + j;
        /* Rows that lie far apart would push each other out of the cache. */
        if (!ahead && rows >= 32 && p.b_ld > 96) {
            for (size i = 0; i < p.inner; i++)
                for (size v = 0; v < vectors; v++)
                    copy[i * vectors + v] = load(strip + i * p.b_ld + v * LANES);
            strip = (const double *)copy;
            q.b_ld = vectors * LANES;
        }
        if (vectors == 1) multiply_strip(1, needed, q, a, strip, out + j, ahead);
        else if (vectors == 2) multiply_strip(2, needed, q, a, strip, out + j, ahead);
        else if (vectors == 3) multiply_strip(3, needed, q, a, strip, out + j, ahead);
        else multiply_strip(BLOCK_VECTORS, needed, q, a, strip, out + j, ahead);
    }
}

static void multiply(size rows, size inner, size width, const double *a, size row_step,
                     size inner_step, const double *b, size b_ld, double *out, size out_ld,
                     int mode) {
    /* A long inner dimension goes in stretches, so that a strip of b stays in the cache. */
    size done = 0;
    do {
        size count = inner - done < MOST_INNER ? inner - done : 128;
        const Product p = {count, row_step, inner_step, b_ld, out_ld, mode, 0};
        multiply_strips(rows, in_whole_vectors(width), p, a + done * inner_step, b + done * b_ld,
                        out, NULL);
        if (mode == OVERWRITE) mode = ADD;
        done += count;
    } while (done < inner);
}

static void multiply_tile(size rows, size inner, size columns, size ld, const double *a,
                          size row_step, size inner_step, const double *b, double *out, int mode,
                          const void *next, size bytes) {
    size width = in_whole_vectors(columns);
    double work = (double)rows * inner * (width / LANES);
    if (mode == ADD_UPPER && rows > 2 * LANES) work *= 0.6;
    const Product p = {inner, row_step, inner_step, ld, ld, mode, work ? bytes / work : 0};
    uintptr_t ahead = (uintptr_t)next;
    multiply_strips(rows, width, p, a, b, out, &ahead);
}

static void precise_multiply(size rows, size inner, size ld, const double *a, const double *b,
                             double *out) {
    for (size column = 0; column < ld; column += LANES) {
        double lanes[LANES];
        for (int v = 0; v < LANES; v++) lanes[v] = column + v >= inner;
        vec passes = load(lanes);
        size terms = column + LANES < inner ? column + LANES : inner;
        for (size i = 0; i < rows; i++) {
            vec sum = passes * load(a + i * ld + column), lost = splat(0);
            for (size j = 0; j < terms; j++) {
                vec left = splat(a[i * ld + j]), right = load(b + j * ld + column);
                /* Knuth's two-sum recovers exactly what each addition rounds away. */
                vec product = left * right, next = sum + product, kept = next - sum;
                lost += product_error(left, right, product) +
                        ((sum - (next - kept)) + (product - kept));
                sum = next;
            }
            store(out + i * ld + column, sum + lost);
        }
    }
}

static void add_squares(size rows, size first, size end, const double *a, size ld, double *out) {
    for (size j = first / LANES * LANES; j < end; j += LANES) {
        vec even = splat(0), odd = splat(0);
        for (size i = 0; i < rows; i++) {
            vec value = load(a + i * ld + j), next = fmadd(value, value, even);
            even = odd;
            odd = next;
        }
        store(out + j, load(out + j) + (even + odd));
    }
}

static void column_dots(size rows, size columns, size ld, const double *a, const double *b,
                        double *out) {
    for (size j = 0; j < columns; j += LANES) {
        vec even = splat(0), odd = splat(0);
        for (size i = 0; i < rows; i++) {
            vec next = fmadd(load(a + i * ld + j), load(b + i * ld + j), even);
            even = odd;
            odd = next;
        }
        store(out + j, even + odd);
    }
}

INLINE void scatter_rows(const size width, size rows, const double *a, size ld,
                         const double *scale, size scale_step, const int64_t *slot, double *table,
                         size table_ld) {
    for (size i = 0; i < rows; i++, a += ld) {
        if (slot[i] < 0) continue;
        double *sums = table + slot[i] * table_ld;
        vec factor = splat(scale[i * scale_step]);
        for (size j = 0; j < width; j += LANES)
            store(sums + j, fmadd(factor, load(a + j), load(sums + j)));
    }
}

static void scatter(size rows, size columns, const double *a, size ld, const double *scale,
                    size scale_step, const int64_t *slot, double *table, size table_ld) {
    size width = in_whole_vectors(columns);
    WITH_WIDTH(scatter_rows, width, rows, a, ld, scale, scale_step, slot, table, table_ld);
}

INLINE void spread_rows(const size width, size rows, const double *table, size table_ld,
                        const int64_t *slot, const double *scale, double factor, double *out,
                        size ld, int mode) {
    for (size i = 0; i < rows; i++, out += ld) {
        const double *row = table + slot[i] * table_ld;
        vec weight = splat(factor * scale[i]);
        for (size j = 0; j < width; j += LANES)
            store(out + j, fmadd(weight, load(row + j), mode == ADD ? load(out + j) : splat(0)));
    }
}

static void spread(size rows, size columns, const double *table, size table_ld,
                   const int64_t *slot, const double *scale, double factor, double *out, size ld,
                   int mode) {
    size width = in_whole_vectors(columns);
    if (mode == ADD)
        WITH_WIDTH(spread_rows, width, rows, table, table_ld, slot, scale, factor, out, ld, ADD);
    else
        WITH_WIDTH(spread_rows, width, rows, table, table_ld, slot, scale, factor, out, ld,
                   OVERWRITE);
}

INLINE void mix_rows(const size width, size rows, size ld, vec left, const double *a, vec right,
                     const double *b, double *out) {
    for (size i = 0; i < rows; i++, a += ld, b += ld, out += ld)
        for (size j = 0; j < width; j += LANES)
            store(out + j, fmadd(left, load(a + j), right * load(b + j)));
}

static void mix(size rows, size columns, size ld, double first, const double *a, double second,
                const double *b, double *out) {
    size width = in_whole_vectors(columns);
    WITH_WIDTH(mix_rows, width, rows, ld, splat(first), a, splat(second), b, out);
}

#define DOT_ROWS 3

typedef struct {
    size width, a_ld, b_ld, a_step, b_step;
    double factor;
    int mode;
} Dots;

/* The products of `height` rows with `count` others. Both are constants, and `count` is at most
 * LANES. Several rows at once share the loads, and hide the FMA's latency. */
INLINE void dots_block(const int height, const int count, const Dots p, const double *a,
                       const double *b, double *out) {
    vec sums[DOT_ROWS][LANES];
    double found[LANES];
    UNROLLED for (int r = 0; r < height; r++)
        UNROLLED for (int i = 0; i < LANES; i++) sums[r][i] = splat(0);
    for (size j = 0; j < p.width; j += LANES) {
        vec left[DOT_ROWS];
        UNROLLED for (int r = 0; r < height; r++) left[r] = load(a + r * p.a_ld + j);
        UNROLLED for (int i = 0; i < count; i++) {
            vec right = load(b + i * p.b_ld + j);
            UNROLLED for (int r = 0; r < height; r++) sums[r][i] = fmadd(left[r], right, sums[r][i]);
        }
    }
    UNROLLED for (int r = 0; r < height; r++, out += p.a_step) {
        store(found, splat(p.factor) * lane_sums(sums[r]));
        UNROLLED for (int i = 0; i < count; i++)
            out[i * p.b_step] = found[i] + (p.mode == ADD ? out[i * p.b_step] : 0);
    }
}

INLINE void dots_of_rows(const int height, size count, const Dots p, const double *a,
                         const double *b, double *out) {
    size i = 0;
#define BLOCKS(n) \
    for (; n <= LANES && i + n <= count; i += n) \
        dots_block(height, n < LANES ? n : LANES, p, a, b + i * p.b_ld, out + i * p.b_step)
    BLOCKS(8);
    BLOCKS(4);
    BLOCKS(3);
    BLOCKS(2);
    BLOCKS(1);
#undef BLOCKS
}

INLINE void all_dots(size rows, size count, const Dots p, const double *a, const double *b,
                     double *out) {
    size i = 0;
    for (; i + DOT_ROWS <= rows; i += DOT_ROWS)
        dots_of_rows(DOT_ROWS, count, p, a + i * p.a_ld, b, out + i * p.a_step);
    for (; i < rows; i++) dots_of_rows(1, count, p, a + i * p.a_ld, b, out + i * p.a_step);
}

static void dots(size rows, size count, size length, double factor, const double *a, size a_ld,
                 const double *b, size b_ld, double *out, size out_ld, int mode) {
    /* The lanes go to the side that fills them. */
    const int turned = count < rows && count < LANES;
    const Dots p = {in_whole_vectors(length), turned ? b_ld : a_ld, turned ? a_ld : b_ld,
                    turned ? 1 : out_ld, turned ? out_ld : 1, factor, mode};
    all_dots(turned ? count : rows, turned ? rows : count, p, turned ? b : a, turned ? a : b, out);
}

static void scale_columns(size rows, size columns, const double *a, size a_ld, const double *scale,
                          double *out, size out_ld, int mode) {
    size tail = columns % LANES, body = columns - tail;
    for (size i = 0; i < rows; i++, a += a_ld, out += out_ld) {
        for (size j = 0; j < body; j += LANES)
            store(out + j,
                  fmadd(load(a + j), load(scale + j), mode == ADD ? load(out + j) : splat(0)));
        if (tail)
            store_first(out + body, tail,
                        fmadd(load_first(a + body, tail), load_first(scale + body, tail),
                              mode == ADD ? load_first(out + body, tail) : splat(0)));
    }
}

static void symmetrise(size k, double factor, double *a, size ld) {
    size body = k / LANES * LANES;
    for (size i = 0; i < body; i += LANES)
        for (size j = i; j < body; j += LANES) {
            vec square[LANES];
            double *upper = a + i * ld + j, *lower = a + j * ld + i;
            UNROLLED for (int r = 0; r < LANES; r++) square[r] = load(lower + r * ld);
            transpose(square);
            UNROLLED for (int r = 0; r < LANES; r++) {
                square[r] = splat(factor) * (square[r] + load(upper + r * ld));
                store(upper + r * ld, square[r]);
            }
            transpose(square);
            UNROLLED for (int r = 0; r < LANES; r++) store(lower + r * ld, square[r]);
        }
    for (size i = 0; i < k; i++)
        for (size j = i > body ? i : body; j < k; j++)
            a[i * ld + j] = a[j * ld + i] = factor * (a[i * ld + j] + a[j * ld + i]);
}

static void scatter_outer(size rows, size k, size width, const double *a, size ld,
                          const int64_t *slot, double *table) {
    for (size i = 0; i < rows; i++, a += ld) {
        if (slot[i] < 0) continue;
        for (size j = 0; j < k; j += LANES) {
            double *sums = table + slot[i] * k * width + j;
            vec right = load(a + j);
            size end = j + LANES < k ? j + LANES : k;
            for (size r = 0; r < end; r++, sums += width)
                store(sums, fmadd(splat(a[r]), right, load(sums)));
        }
    }
}

INLINE void forms_of_rows(const size width, size rows, const double *a, size ld,
                          const double *mask, const double *t, const int64_t *slot,
                          const double *table, size table_ld, double *out, size out_ld) {
    for (size first = 0; first < rows; first += LANES) {
        vec forms[4][LANES];
        UNROLLED for (int lane = 0; lane < LANES; lane++) {
            size i = first + lane < rows ? first + lane : first;
            const double *row = a + i * ld, *sums = table + slot[i] * table_ld;
            vec zz = splat(0), ztz = zz, zs = zz, zts = zz;
            for (size j = 0; j < width; j += LANES) {
                vec z = load(mask + j) * load(row + j), zt = z * load(t + j), s = load(sums + j);
                zz = fmadd(z, z, zz);
                ztz = fmadd(zt, z, ztz);
                zs = fmadd(z, s, zs);
                zts = fmadd(zt, s, zts);
            }
            forms[0][lane] = zz, forms[1][lane] = ztz, forms[2][lane] = zs, forms[3][lane] = zts;
        }
        UNROLLED for (int f = 0; f < 4; f++) store(out + f * out_ld + first, lane_sums(forms[f]));
    }
}

static void row_forms(size rows, size columns, const double *a, size ld, const double *mask,
                      const double *t, const int64_t *slot, const double *table, size table_ld,
                      double *out, size out_ld) {
    size width = in_whole_vectors(columns);
    WITH_WIDTH(forms_of_rows, width, rows, a, ld, mask, t, slot, table, table_ld, out, out_ld);
}

static void add_products(size rows, const double *terms, size ld, double *out) {
    vec sums[6][6];
    UNROLLED for (int a = 0; a < 6; a++)
        UNROLLED for (int b = a; b < 6; b++) sums[a][b] = splat(0);
    for (const double *at = terms; at < terms + rows; at += LANES) {
        vec zz = load(at), ztz = load(at + ld), zs = load(at + 2 * ld), zts = load(at + 3 * ld);
        vec iota = load(at + 4 * ld), n = load(at + 5 * ld), own = iota * load(at + 6 * ld);
        vec m[6] = {
            splat(1) - zz,                    /* m10 = 1 - z'z */
            iota * (iota - (zs + zs)) + ztz,  /* m21 = i^2 - 2i z's + z'Tz */
            iota * (iota - zs),               /* m11 = i(i - z's) */
            iota * (own - n * zs + zts),      /* m22 = i(i G_cc - z'(n s - Ts)) */
            iota * own,                       /* m12 = i^2 G_cc */
            iota * iota * load(at + 7 * ld),  /* m23 = i^2 (G^2)_cc */
        };
        UNROLLED for (int a = 0; a < 6; a++)
            UNROLLED for (int b = a; b < 6; b++) sums[a][b] = fmadd(m[a], m[b], sums[a][b]);
    }
    UNROLLED for (int a = 0; a < 6; a++)
        UNROLLED for (int b = a; b < 6; b++) {
            double *sum = out + (6 * a + b) * PADDING;
            store(sum, load(sum) + sums[a][b]);
        }
}

static void cross_traces(size k, size ld, const double *form, const double *mu, const double *z,
                         double alpha, const double *t, double *running, double *out) {
    vec t0 = splat(0), t1 = t0, t2 = t0;
    for (size a = 0; a < k; a++, form += ld, running += 3 * ld) {
        vec t_a = splat(t[a]), mu_a = splat(mu[a]), alpha_z = splat(alpha * z[a]);
        vec twice_z = splat(2 * z[a]), nz_weight = splat(alpha * z[a] - 2 * t[a] * mu[a]);
        for (size b = 0; b < k; b += LANES) {
            double *n_at = running + b, *j_at = n_at + ld, *e_at = j_at + ld;
            vec own = load(form + b), n = load(n_at), j = load(j_at), e = load(e_at);
            vec z_b = load(z + b), nn = own * n, nj = own * j, nz = n * z_b;
            t0 += nn;
            t1 += fmadd(mu_a, nz, nj - t_a * nn);
            t2 += fmadd(t_a, nn * load(t + b) - (nj + nj),
                        fmadd(nz_weight, nz, fmadd(twice_z, j * load(mu + b), own * e)));
            store(n_at, n + own);
            store(j_at, fmadd(mu_a, z_b, j));
            store(e_at, fmadd(alpha_z, z_b, e));
        }
    }
    out[0] += 2 * total(t0), out[1] += 2 * total(t1), out[2] += 2 * total(t2);
}

#define DEFINE_EXPANDED(variant) \
    const Vector vector_##variant = {#variant, gather, multiply, multiply_tile, precise_multiply, \
                                     add_squares, column_dots, scatter, spread, mix, dots, \
                                     scale_columns, symmetrise, scatter_outer, row_forms, \
                                     add_products, cross_traces}
#define DEFINE(variant) DEFINE_EXPANDED(variant)
DEFINE(VARIANT);

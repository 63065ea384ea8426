# Products with one F = F̂ − u'v of a `Batch`. Rows y are over the waves, and x over its columns.

from .batches cimport Batch
from .simd cimport ADD, OVERWRITE, Vector, size

cdef enum:
    # The vectors of a tile of clusters go into one product.
    TILE_VECTORS = 96


cdef struct Coupling:
    # A cluster's own F, with d dense columns and b vectors; or a sum of the F̂ of all.
    const double* single
    const double* dense
    const double* u
    const double* v
    size d, b


cdef inline Coupling of_cluster(const Batch* batch, size c) noexcept nogil:
    cdef size first = batch.starts[c]
    return Coupling(batch.single + c * batch.level_ld, batch.dense + c * batch.d * batch.wave_ld,
                    batch.u + first * batch.wave_ld, batch.v + first * batch.level_ld, batch.d,
                    batch.starts[c + 1] - first)


cdef inline size end_of_tile(const Batch* batch, size first, size stop) noexcept nogil:
    cdef size last = first
    while last < stop and batch.starts[last] - batch.starts[first] < TILE_VECTORS:
        last += 1
    return last


cdef inline size most_in_tile(const Batch* batch) noexcept nogil:
    return min(TILE_VECTORS + batch.most_vectors, batch.starts[batch.n])


cdef inline void scale(const Vector* simd, double factor, size count, const double* values,
                       double* out) noexcept nogil:
    simd.mix(1, count, count, factor, values, 0, values, out)


cdef inline void to_levels(const Vector* simd, const Batch* batch, const double* single, size rows,
                           const double* y, double* x, int mode) noexcept nogil:
    """x = y times the single entries, or += that."""
    cdef size i, j
    for i in range(batch.n_runs):
        j = batch.runs[i]
        simd.scale_columns(rows, batch.lengths[i], y + batch.waves[j], batch.wave_ld, single + j,
                           x + j, batch.ld, mode)


cdef inline void from_levels(const Vector* simd, const Batch* batch, const double* single,
                             size rows, const double* x, double* y) noexcept nogil:
    """y += x times the transpose of the single entries."""
    cdef size i, j
    for i in range(batch.n_runs):
        j = batch.runs[i]
        simd.scale_columns(rows, batch.lengths[i], x + j, batch.ld, single + j, y + batch.waves[j],
                           batch.wave_ld, ADD)


cdef inline void to_columns(const Vector* simd, const Batch* batch, Coupling f, double share,
                            size rows, const double* y, double* coefficients,
                            double* x) noexcept nogil:
    """x = y(F̂ − share·u'v). The coefficients are left as −share·yu'."""
    cdef size b = f.b, ld = batch.ld, wave_ld = batch.wave_ld
    to_levels(simd, batch, f.single, rows, y, x, OVERWRITE)
    if b:
        simd.dots(rows, b, batch.n_waves, -share, y, wave_ld, f.u, wave_ld, coefficients, b,
                  OVERWRITE)
        simd.multiply(rows, b, batch.p, coefficients, b, 1, f.v, batch.level_ld, x, ld, ADD)
    if f.d:
        simd.dots(rows, f.d, batch.n_waves, 1, y, wave_ld, f.dense, wave_ld, x + batch.p, ld,
                  OVERWRITE)


cdef inline void from_columns(const Vector* simd, const Batch* batch, Coupling f, double share,
                              size rows, const double* x, double* coefficients, double* y,
                              int mode) noexcept nogil:
    """y = x(F̂ − share·u'v)', or += that."""
    cdef size b = f.b, ld = batch.ld, wave_ld = batch.wave_ld
    if f.d or mode == OVERWRITE:
        simd.multiply(rows, f.d, batch.n_waves, x + batch.p, ld, 1, f.dense, wave_ld, y, wave_ld,
                      mode)
    if b and batch.p:
        simd.dots(rows, b, batch.p, -share, x, ld, f.v, batch.level_ld, coefficients, b, OVERWRITE)
        simd.multiply(rows, b, batch.n_waves, coefficients, b, 1, f.u, wave_ld, y, wave_ld, ADD)
    from_levels(simd, batch, f.single, rows, x, y)


cdef inline void add_tile(const Vector* simd, const Batch* batch, const double* weights,
                          double factor, size first, size last, const double* vectors, size length,
                          size ld, size width, const double* rows, double* scaled,
                          double* out) noexcept nogil:
    """out += factor·Σ weights·vectors'rows over a tile. `vectors` has those of the whole batch."""
    cdef size c, top = batch.starts[first]
    for c in range(first, last):
        scale(simd, factor * weights[c], (batch.starts[c + 1] - batch.starts[c]) * ld,
              vectors + batch.starts[c] * ld, scaled + (batch.starts[c] - top) * ld)
    simd.multiply(length, batch.starts[last] - top, width, scaled, 1, ld, rows, width, out, width,
                  ADD)

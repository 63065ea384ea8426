"""The weights of Λ in a variance and in its own part, in the notation of window.pyx.

Results are square matrices with padded rows.
"""

from .simd cimport ADD, OVERWRITE, padded, size
from .tiles cimport STRIP, TILE_CLUSTERS, Places, add_product, turn
from .window cimport Window

import numpy as np

from .simd import aligned_zeros

cdef enum:
    # For each contrast, by wave: B'g, B'a and B'(CΓn − stays·a/2).
    WHOLE, OWN, FITTED


def add_missed_waves(Window view, size start, size stop, const double[:, ::1] directions,
                     size count, bint pairs, const double[:, ::1] own, const double[:, ::1] metric,
                     double stays, double[:, :, :, ::1] by_waves, double[:, :, ::1] by_columns):
    """For `count` contrasts l, or pairs of them, with g = zl, a = own·l and n = C'a.

    `directions` has l in its columns, and then the second of each pair. Up to symmetry, a form's
    `by_waves` get ΣB'gg'B and ΣB'(2CΓn − stays·a)a'B, and its `by_columns` get Σnn'.
    `stays` is below 1 where effects that have no columns take a share of a.
    """
    cdef size ld = view.ld, k = view.k, other = count * pairs, n_vectors = count + other
    cdef size wave_ld = padded(view.most_waves), column_ld = padded(view.most_columns)
    cdef size tile = min(<size>TILE_CLUSTERS, stop - start)
    cdef double[:, :, ::1] work = aligned_zeros(4, view.spare.shape[1], ld)
    cdef double[:, :, :, ::1] waves = aligned_zeros(3, n_vectors, tile, wave_ld)
    cdef double[:, :, ::1] columns = aligned_zeros(n_vectors, tile, column_ld)
    cdef double[::1] strip = aligned_zeros(STRIP * max(wave_ld, column_ld))
    cdef double[::1] local = np.empty(view.most_columns * view.most_columns)
    cdef double* v = &work[0, 0, 0]
    cdef double* sums = &work[1, 0, 0]
    cdef double* reach = &work[2, 0, 0]
    cdef double* fitted = &work[3, 0, 0]
    cdef const double* own_metric
    cdef bint has_own = own is not None
    cdef Places in_waves, in_columns
    cdef size slot, used, h, first, w
    with nogil:
        while start < stop:
            used = view.count_alike(start, min(start + tile, stop))
            for slot in range(used):
                view.look_at(start + slot)
                own_metric = view.among_columns(&metric[0, 0], &local[0]) if has_own else NULL
                first = 0
                while first < n_vectors:
                    w = min(ld, n_vectors - first)
                    # v = g
                    view.simd.multiply(view.r, k, w, view.z, view.values.shape[1], 1,
                                       &directions[0, first], directions.shape[1], v, ld, OVERWRITE)
                    view.to_waves(w, v, sums)
                    turn(view, view.t, w, 1, sums, &waves[WHOLE, first, slot, 0], tile * wave_ld)
                    if has_own:
                        # v = a
                        view.simd.multiply(view.r, k, w, &own[view.first, 0], k, 1,
                                           &directions[0, first], directions.shape[1], v, ld,
                                           OVERWRITE)
                        view.to_waves(w, v, sums)
                        turn(view, view.t, w, 1, sums, &waves[OWN, first, slot, 0], tile * wave_ld)
                        view.to_columns(w, v, reach)
                        turn(view, view.m, w, 1, reach, &columns[first, slot, 0], tile * column_ld)
                        # v = CΓn − stays·a/2
                        view.simd.multiply(view.m, view.m, w, own_metric, view.m, 1, reach, ld,
                                           fitted, ld, OVERWRITE)
                        view.simd.mix(view.r, w, ld, -0.5 * stays, v, 0, v, v)
                        view.from_columns(w, fitted, v, ADD)
                        view.to_waves(w, v, sums)
                        turn(view, view.t, w, 1 if pairs else 2, sums,
                             &waves[FITTED, first, slot, 0], tile * wave_ld)
                    first += w
            start += used

            in_waves = Places(view.t, view.n_waves, view.waves)
            in_columns = Places(view.m, view.n_columns, &view.columns[0])
            for h in range(count):
                add_product(view, in_waves, used, &waves[WHOLE, h, 0, 0],
                            &waves[WHOLE, h + other, 0, 0], wave_ld, &strip[0],
                            &by_waves[h, 0, 0, 0], ADD)
                if not has_own:
                    continue
                add_product(view, in_waves, used, &waves[FITTED, h, 0, 0],
                            &waves[OWN, h + other, 0, 0], wave_ld, &strip[0],
                            &by_waves[h, 1, 0, 0], ADD)
                if pairs:
                    add_product(view, in_waves, used, &waves[FITTED, h + other, 0, 0],
                                &waves[OWN, h, 0, 0], wave_ld, &strip[0], &by_waves[h, 1, 0, 0],
                                ADD)
                add_product(view, in_columns, used, &columns[h, 0, 0], &columns[h + other, 0, 0],
                            column_ld, &strip[0], &by_columns[h, 0, 0], ADD)

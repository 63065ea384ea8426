"""Labels to consecutive codes, without sorting the rows."""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport qsort

import numpy as np

ctypedef fused word:
    uint8_t
    uint32_t
    uint64_t


def mark_present(const int64_t[::1] keys, uint8_t[::1] present):
    """Flag each key in a table. False, at once, if a key falls outside it."""
    cdef Py_ssize_t i
    cdef uint64_t limit = present.shape[0]
    cdef bint fits = True
    with nogil:
        for i in range(keys.shape[0]):
            if <uint64_t>keys[i] >= limit:
                fits = False
                break
            present[keys[i]] = 1
    return fits


cdef inline Py_ssize_t find(const word[:, ::1] keys, Py_ssize_t row, const int64_t[::1] table,
                            const int64_t[::1] first) noexcept nogil:
    """The place in the table that holds this row's key, or the free place that will."""
    cdef uint64_t mixed = 0
    cdef Py_ssize_t j, place, mask = table.shape[0] - 1
    for j in range(keys.shape[1]):
        mixed = (mixed ^ keys[row, j]) * 0x9E3779B97F4A7C15ULL
        mixed ^= mixed >> 32
    place = ((mixed * 0x9E3779B97F4A7C15ULL) >> 24) & mask
    while table[place] >= 0:
        for j in range(keys.shape[1]):
            if keys[row, j] != keys[first[table[place]], j]:
                break
        else:
            break
        place = (place + 1) & mask
    return place


def hash_rows(const word[:, ::1] keys):
    """Codes in order of first appearance, and the first row of each, for fixed-width keys."""
    cdef Py_ssize_t i = 0, code, place, count = 0, n = keys.shape[0], capacity = 256
    codes_array = np.empty(n, np.int64)
    first_array = np.empty(0, np.int64)
    cdef int64_t[::1] codes = codes_array, first, table
    while i < n:
        capacity *= 4
        first = first_array = np.resize(first_array, capacity)
        table = np.full(4 * capacity, -1, np.int64)
        with nogil:
            for code in range(count):
                table[find(keys, first[code], table, first)] = code
            while i < n and count < capacity:
                place = find(keys, i, table, first)
                if table[place] < 0:
                    table[place] = count
                    first[count] = i
                    count += 1
                codes[i] = table[place]
                i += 1
    return codes_array, first_array[:count]


def hash_objects(list labels):
    """As `hash_rows`, for any hashable objects."""
    codes_array = np.empty(len(labels), np.int64)
    cdef int64_t[::1] codes = codes_array
    cdef dict seen = {}
    cdef list first = []
    cdef Py_ssize_t i
    for i in range(len(labels)):
        code = seen.get(labels[i])
        if code is None:
            code = seen[labels[i]] = len(first)
            first.append(i)
        codes[i] = code
    return codes_array, np.array(first, np.int64)


cdef bint is_missing(label) except -1:
    if isinstance(label, tuple):
        for part in label:
            if is_missing(part):
                return True
        return False
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value
        return True


def flag_missing(list labels):
    """Which objects are None, NaN, NaT or pandas.NA, or tuples that hold one."""
    return np.array([is_missing(label) for label in labels], bool)


def rows_by_code(const int64_t[::1] codes, Py_ssize_t n_codes):
    """A counting sort: rows order[start[c]:start[c + 1]] have code c. Skips negative codes."""
    start_array = np.zeros(n_codes + 2, np.int64)
    cdef int64_t[::1] start = start_array
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            if codes[i] >= 0:
                start[codes[i] + 2] += 1
        for i in range(2, n_codes + 2):
            start[i] += start[i - 1]
    order_array = np.empty(start[n_codes + 1], np.int64)
    cdef int64_t[::1] order = order_array
    with nogil:
        for i in range(codes.shape[0]):
            if codes[i] >= 0:
                order[start[codes[i] + 1]] = i
                start[codes[i] + 1] += 1
    return order_array, start_array[:n_codes + 1]


def places_by_code(const int64_t[::1] codes, int64_t[::1] cursor):
    """Give the rows of code c the places from cursor[c] on, and −1 where either is negative."""
    places_array = np.empty(codes.shape[0], np.int64)
    cdef int64_t[::1] places = places_array
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            places[i] = cursor[codes[i]] if codes[i] >= 0 else -1
            if places[i] >= 0:
                cursor[codes[i]] += 1
    return places_array


def add_pairs(const int64_t[::1] first, const int64_t[::1] second, const double[::1] weights,
              double[:, ::1] table):
    """A cross-table of two columns of codes. Skips negative codes."""
    cdef Py_ssize_t i
    cdef bint weighted = weights is not None
    with nogil:
        for i in range(first.shape[0]):
            if first[i] >= 0:
                table[first[i], second[i]] += weights[i] if weighted else 1


cdef enum:
    # So many of a cluster's codes are put in order, so that a large matrix is read in order.
    LEAST_SORTED = 32


cdef int compare(const void* a, const void* b) noexcept nogil:
    cdef int64_t left = (<const int64_t*>a)[0], right = (<const int64_t*>b)[0]
    return (left > right) - (left < right)


cdef bint is_sorted(const int64_t* codes, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, count):
        if codes[i] < codes[i - 1]:
            return False
    return True


def localise(const int64_t[::1] offsets, const int64_t[:, :] codes, Py_ssize_t n_codes,
             Py_ssize_t fewest):
    """Number the codes anew from 0 in each cluster. `codes` has a row for each factor.

    Returns the new codes, the old ones of cluster c as listed[start[c]:start[c + 1]], and how many
    each cluster has. One that has `fewest` or more is given all of them, under their old numbers.
    """
    cdef Py_ssize_t c, f, i, code, first, count = 0, n_factors = codes.shape[0]
    local_array = np.empty((n_factors, codes.shape[1]), np.int64)
    start_array = np.zeros(offsets.shape[0], np.int64)
    counts_array = np.empty(offsets.shape[0] - 1, np.int64)
    fewest = max(fewest, 1)
    room = local_array.size + max(n_codes - fewest, 0) * (local_array.size // fewest)
    listed_array = np.empty(min(room, n_codes * len(counts_array)), np.int64)
    cdef int64_t[:, ::1] local = local_array
    cdef int64_t[::1] start = start_array, listed = listed_array, counts = counts_array
    cdef int64_t[::1] place = np.full(n_codes, -1, np.int64)
    with nogil:
        for c in range(counts.shape[0]):
            first = count
            for f in range(n_factors):
                for i in range(offsets[c], offsets[c + 1]):
                    code = codes[f, i]
                    if place[code] < first:
                        place[code] = count
                        listed[count] = code
                        count += 1
                    local[f, i] = place[code] - first
            counts[c] = count - first
            if LEAST_SORTED <= counts[c] < fewest and not is_sorted(&listed[first], counts[c]):
                qsort(&listed[first], counts[c], sizeof(int64_t), compare)
                for i in range(first, count):
                    place[listed[i]] = i
                for f in range(n_factors):
                    for i in range(offsets[c], offsets[c + 1]):
                        local[f, i] = place[codes[f, i]] - first
            if counts[c] >= fewest:
                count = first + n_codes
                for code in range(n_codes):
                    listed[first + code] = code
                for f in range(n_factors):
                    for i in range(offsets[c], offsets[c + 1]):
                        local[f, i] = codes[f, i]
            start[c + 1] = count
    return local_array, start_array, listed_array[:count], counts_array


def link_codes(const int64_t[::1] offsets, const int64_t[:, :] codes, Py_ssize_t n_codes):
    """For each code, the smallest one that the clusters link it to. A cluster links its own."""
    roots_array = np.arange(n_codes, dtype=np.int64)
    cdef int64_t[::1] roots = roots_array
    cdef Py_ssize_t c, f, i
    cdef int64_t first
    with nogil:
        for c in range(offsets.shape[0] - 1):
            first = -1
            for f in range(codes.shape[0]):
                for i in range(offsets[c], offsets[c + 1]):
                    first = join(&roots[0], codes[f, i] if first < 0 else first, codes[f, i])
        for i in range(n_codes):
            roots[i] = roots[roots[i]]
    return roots_array


def link_cycles(const int64_t[:, ::1] ends, Py_ssize_t n_nodes):
    """For each edge of a graph, the smallest one that cycles link it to. `ends` is (2, edges).

    An edge outside a spanning forest closes one cycle in it, and those cycles link all that any do.
    """
    cdef Py_ssize_t n_edges = ends.shape[1], edge, node, other, i, root, done = 0, found = 0
    cdef const int64_t[::1] touching, start
    touching, start = rows_by_code(np.ravel(ends), n_nodes)
    roots_array = np.arange(n_edges, dtype=np.int64)
    cdef int64_t[::1] roots = roots_array, depth = np.full(n_nodes, -1, np.int64)
    cdef int64_t[::1] upward = np.full(n_nodes, -1, np.int64), queue = np.empty(n_nodes, np.int64)
    with nogil:
        for root in range(n_nodes):
            if depth[root] < 0:
                depth[root] = 0
                queue[found] = root
                found += 1
            while done < found:
                node = queue[done]
                done += 1
                for i in range(start[node], start[node + 1]):
                    edge = touching[i] % n_edges
                    other = ends[0, edge] + ends[1, edge] - node
                    if depth[other] < 0:
                        depth[other] = depth[node] + 1
                        upward[other] = edge
                        queue[found] = other
                        found += 1
        for edge in range(n_edges):
            node = ends[0, edge]
            other = ends[1, edge]
            while node != other:
                if depth[node] < depth[other]:
                    node, other = other, node
                i = upward[node]
                join(&roots[0], edge, i)
                node = ends[0, i] + ends[1, i] - node
        for i in range(n_edges):
            roots[i] = roots[roots[i]]
    return roots_array


cdef inline int64_t join(int64_t* roots, int64_t first, int64_t other) noexcept nogil:
    """Join the sets of two codes under the smaller of their roots, and return that."""
    while roots[first] != first:
        first = roots[first]
    while roots[other] != other:
        roots[other] = roots[roots[other]]
        other = roots[other]
    roots[max(first, other)] = min(first, other)
    return min(first, other)

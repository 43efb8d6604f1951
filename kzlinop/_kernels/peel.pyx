"""The inner loop of recovering an operator's rows: see `_recovery/reading.py`.

A value is an array's last axis: one real number, or a real and an imaginary part.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, hypot

import numpy as np

cnp.import_array()


cdef inline double size_of(const double* value, Py_ssize_t parts) noexcept nogil:
    return fabs(value[0]) if parts == 1 else fabs(value[0]) + fabs(value[1])


cdef inline double clamp(double value, double top) noexcept nogil:
    """Into the range from 0 to `top`, even NaN, and without a branch."""
    value = fabs(value)
    return value if value < top else top


cdef struct Round:
    # The code, and the columns' groups.
    const double* probes
    const int* places
    const int* groups
    Py_ssize_t count, width, modulus, base, digits
    double faintest
    # The rows that are read, and the ledger.
    const int* rows
    double* margins
    const double* tests
    double* remainders
    int* lengths
    int* unread
    Py_ssize_t height, test_count
    double relative
    # The present group, and the entries that are being read in it.
    const double* images
    Py_ssize_t stride, group, offset
    int* positions
    int* found_places


cdef inline Py_ssize_t find(Round r, Py_ssize_t parts, Py_ssize_t probes) noexcept nogil:
    """List the positions among the images, and the places, where one entry explains them all.

    Whether a row has such an entry is a matter of chance, so no branch depends on that.
    """
    cdef Py_ssize_t i, k, probe, part, number, row, place, column, reached = 0, count = 0
    cdef const double* first
    cdef const double* code
    cdef double size, margin, digit
    cdef int right
    for k in range(r.height):
        first = r.images + k * parts
        size = size_of(first, parts) + size_of(first + r.stride, parts)
        r.positions[reached] = k
        reached += not size <= 3 * r.margins[r.rows[k]]
    for i in range(reached):
        first, number = r.images + r.positions[i] * parts, 0
        first += fabs(first[parts - 1]) > fabs(first[0])
        for probe in range(1, min(r.digits + 1, probes)):
            digit = (first[probe * r.stride] / first[0] + 1) * 0.5 * r.base
            number = number * r.base + <Py_ssize_t>clamp(digit, r.base - 1)
        r.found_places[i] = r.places[min(number, r.count - 1)]
    for i in range(reached):
        k, place = r.positions[i], r.found_places[i]
        first, code = r.images + k * parts, r.probes + place * probes
        row, column, size = r.rows[k], place * r.modulus + r.offset, size_of(first, parts)
        # Random products may have made the row look smaller than it is.
        r.margins[row] = margin = max(r.margins[row], r.relative * size)
        right = size > r.faintest * margin
        right &= (column < r.width) & (r.groups[min(column, r.width - 1)] == r.group)
        for probe in range(1, probes):
            for part in range(parts):
                size = first[probe * r.stride + part] - code[probe] * code[0] * first[part]
                right &= fabs(size) <= margin
        r.positions[count], r.found_places[count] = k, place
        r.unread[row] += 1 - right
        count += right
    return count


cdef void enter(
    Round r, Py_ssize_t parts, Py_ssize_t probes, Py_ssize_t count, int* rows, int* columns,
    double* values,
) noexcept nogil:
    """Write out what `find` has listed, and enter it in the ledger."""
    cdef Py_ssize_t i, part, test, row, column
    cdef double value
    for i in range(count):
        rows[i] = r.rows[r.positions[i]]
        columns[i] = r.found_places[i] * r.modulus + r.offset
        r.lengths[rows[i]] += 1
    for part in range(parts):
        for i in range(count):
            value = r.images[r.positions[i] * parts + part] * r.probes[r.found_places[i] * probes]
            row, column = rows[i] * r.test_count, columns[i] * r.test_count
            values[i * parts + part] = value
            for test in range(r.test_count):
                r.remainders[(row + test) * parts + part] -= value * r.tests[column + test]


cdef void* start_of(cnp.ndarray array, dtype) except? NULL:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError("an array does not fit the reader")
    return cnp.PyArray_DATA(array)


cdef class Reader:
    """Reads the entries that are alone in their row, among the columns of one group.

    `code` is a `Code`, and `groups` gives each column's, out of `count`. The images are those of
    the `rows`, whose `ledger` is kept up to date. `known` holds entries to subtract first.
    """

    cdef Round round
    cdef tuple alive
    # What is known, by group: the positions among the images, the places and the values.
    cdef Py_ssize_t[::1] starts
    cdef int[:, ::1] known
    cdef double[:, ::1] known_values

    def __init__(self, code, groups, int count, rows, ledger, known):
        cdef Round* r = &self.round
        scratch = np.empty((2, len(rows)), np.int32)
        self.alive = code, groups, rows, ledger, scratch
        r.probes = <double*>start_of(code.probes, float)
        r.places, r.count = <int*>start_of(code.places, np.int32), len(code.places)
        r.groups, r.width = <int*>start_of(groups, np.int32), len(groups)
        r.modulus, r.base, r.digits = code.modulus, code.base, code.digits
        r.faintest, r.relative = code.faintest, ledger.relative
        r.rows, r.height = <int*>start_of(rows, np.int32), len(rows)
        r.margins = <double*>start_of(ledger.margins, float)
        r.tests, r.test_count = <double*>start_of(ledger.tests, float), ledger.tests.shape[1]
        r.remainders = <double*>start_of(ledger.remainders, float)
        r.lengths = <int*>start_of(ledger.lengths, np.int32)
        r.unread = <int*>start_of(ledger.unread, np.int32)
        r.positions = <int*>start_of(scratch, np.int32)
        r.found_places = r.positions + r.height
        self.sort_by_group(count, len(ledger.margins), known[0], known[1], known[2])

    cdef int sort_by_group(
        self, int groups, Py_ssize_t m, const int[::1] rows, const int[::1] columns,
        const double[:, ::1] values,
    ) except -1:
        cdef Round r = self.round
        cdef Py_ssize_t k, slot, count = columns.shape[0], last = values.shape[1] - 1
        # Each start is kept one place up, and comes down as its entries are filled in.
        cdef Py_ssize_t[::1] starts = np.zeros(groups + 2, np.intp)
        cdef int[::1] positions = np.empty(m, np.int32)
        cdef int[:, ::1] known = np.empty((count, 2), np.int32)
        cdef double[:, ::1] known_values = np.empty((count, last + 1))
        with nogil:
            for k in range(r.height):
                positions[r.rows[k]] = k
            for k in range(count):
                starts[r.groups[columns[k]] + 2] += 1
            for k in range(groups):
                starts[k + 2] += starts[k + 1]
            for k in range(count):
                slot = starts[r.groups[columns[k]] + 1]
                starts[r.groups[columns[k]] + 1] = slot + 1
                known[slot, 0] = positions[rows[k]]
                known[slot, 1] = <unsigned int>columns[k] // <unsigned int>r.modulus
                known_values[slot, 0], known_values[slot, last] = values[k, 0], values[k, last]
        self.starts, self.known, self.known_values = starts, known, known_values
        return 0

    cdef void subtract_known(self, int group, double[:, :, ::1] images) noexcept nogil:
        cdef Py_ssize_t k, probe, part, probes = images.shape[0]
        cdef const double* code = self.round.probes
        for probe in range(probes):
            for part in range(images.shape[2]):
                for k in range(self.starts[group], self.starts[group + 1]):
                    images[probe, self.known[k, 0], part] -= (
                        self.known_values[k, part] * code[self.known[k, 1] * probes + probe]
                    )

    def read(self, int group, double[:, :, ::1] images):
        """The rows, columns and values of the entries, from the images of a group's probes."""
        cdef Py_ssize_t count, parts = images.shape[2], probes = images.shape[0]
        cdef Round r = self.round
        r.images, r.stride = &images[0, 0, 0], images.shape[1] * parts
        r.group, r.offset = group, group % r.modulus
        with nogil:
            self.subtract_known(group, images)
            # Constants let the compiler unroll the usual case.
            count = find(r, 1, 2) if parts == 1 and probes == 2 else find(r, parts, probes)
        found = np.empty(count, np.int32), np.empty(count, np.int32), np.empty((count, parts))
        cdef int[::1] rows = found[0], columns = found[1]
        cdef double[:, ::1] values = found[2]
        if count:
            with nogil:
                enter(r, parts, probes, count, &rows[0], &columns[0], &values[0, 0])
        return found


def largest_ratios(
    const double[:, :, ::1] values, const double[::1] margins, const int[::1] rows, double most
):
    """For each of the rows, its largest value over its margin; `most` if that is more, or NaN."""
    cdef Py_ssize_t k, j
    cdef double size, largest, total
    cdef double[::1] ratios = np.empty(rows.shape[0])
    with nogil:
        for k in range(rows.shape[0]):
            largest = total = 0
            for j in range(values.shape[1]):
                size = fabs(values[rows[k], j, 0])
                if values.shape[2] == 2:
                    size = hypot(size, values[rows[k], j, 1])
                largest, total = max(largest, size), total + size
            size = largest / margins[rows[k]]
            ratios[k] = size if size < most and total == total else most
    return ratios.base


cdef struct Cursor:
    int* row
    int* column
    double* value


def part_by_row(pieces, const unsigned char[::1] chosen):
    """Join pieces of (rows, columns, values) in two: for the other rows, and for the chosen."""
    cdef const int[::1] rows, columns
    cdef const double[:, ::1] values
    cdef Py_ssize_t k, side, total = 0, count = 0, parts = 1
    cdef Cursor[2] cursors
    cdef Cursor* out
    for rows, _, values in pieces:
        total, parts = total + rows.shape[0], values.shape[1]
        for k in range(rows.shape[0]):
            count += chosen[rows[k]]
    halves = [
        (np.empty(size, np.int32), np.empty(size, np.int32), np.empty((size, parts)))
        for size in (total - count, count)
    ]
    for side in range(2):
        rows, columns, values = halves[side]
        if rows.shape[0]:
            cursors[side] = Cursor(<int*>&rows[0], <int*>&columns[0], <double*>&values[0, 0])
    for rows, columns, values in pieces:
        with nogil:
            for k in range(rows.shape[0]):
                out = cursors + chosen[rows[k]]
                out.row[0], out.column[0] = rows[k], columns[k]
                out.value[0], out.value[parts - 1] = values[k, 0], values[k, parts - 1]
                out[0] = Cursor(out.row + 1, out.column + 1, out.value + parts)
    return halves


def read_stencil(
    stencil, const int[::1] rows, const double[::1] signs, const double[:, :, ::1] images, noise,
    const double[:, :, ::1] targets, const double[::1] limits,
):
    """The rows, columns and values of the entries, and each row's misfit in margins.

    The misfit is by how much the entries miss its `targets`, the products with the noise's tests.
    It is infinite, and the row is skipped, if it exceeds the row's limit. Entries within one margin
    are left out.
    """
    cdef const Py_ssize_t[::1] anchors = stencil.anchors, offsets = stencil.offsets
    cdef const Py_ssize_t[::1] residues = stencil.offsets % stencil.modulus
    cdef const double[:, ::1] tests = noise.tests
    cdef double[::1] margins = noise.margins
    cdef double relative = noise.relative
    cdef Py_ssize_t modulus = stencil.modulus, width = offsets.shape[0], parts = images.shape[2]
    cdef Py_ssize_t size = rows.shape[0] * width, n = signs.shape[0]
    found = np.empty(size, np.int32), np.empty(size, np.int32), np.empty((size, parts))
    cdef int[::1] found_rows = found[0], columns = found[1]
    cdef double[:, ::1] values = found[2]
    cdef double[::1] misfits = np.full(rows.shape[0], np.inf)
    cdef Py_ssize_t k, row, i, first, residue, column, part, test, stop, start = 0
    cdef double largest, margin, left, worst
    with nogil:
        for k in range(rows.shape[0]):
            row, stop, largest = rows[k], start, 0
            first = anchors[row] % modulus
            for i in range(width):
                column, residue = anchors[row] + offsets[i], first + residues[i]
                if 0 <= column < n:
                    residue -= modulus * (residue >= modulus)
                    for part in range(parts):
                        values[stop, part] = images[residue, k, part] * signs[column]
                    largest = max(largest, size_of(&values[stop, 0], parts))
                    columns[stop] = column
                    stop += 1
            margin, worst = max(margins[row], relative * largest), 0
            for test in range(tests.shape[1]):
                for part in range(parts):
                    left = targets[row, test, part]
                    for i in range(start, stop):
                        left -= values[i, part] * tests[columns[i], test]
                    worst = worst if fabs(left) <= worst or worst != worst else fabs(left)
            if not worst / margin <= limits[k] or margin == INFINITY:
                continue
            misfits[k], margins[row] = worst / margin, margin
            for i in range(start, stop):
                found_rows[start], columns[start] = row, columns[i]
                values[start, 0], values[start, parts - 1] = values[i, 0], values[i, parts - 1]
                start += size_of(&values[start, 0], parts) > margin
    return *(array[:start] for array in found), misfits.base


def column_sums(
    const Py_ssize_t[::1] offsets, const int[::1] columns, const double[:, ::1] values,
    const double[::1] row_sizes, Py_ssize_t n,
):
    """For each column of a CSR matrix: its count of entries, and the sums of their sizes and of
    their rows' sizes."""
    cdef double[:, ::1] sums = np.zeros((n, 3))
    cdef Py_ssize_t row, k, parts = values.shape[1]
    with nogil:
        for row in range(row_sizes.shape[0]):
            for k in range(offsets[row], offsets[row + 1]):
                sums[columns[k], 0] += 1
                sums[columns[k], 1] += size_of(&values[k, 0], parts)
                sums[columns[k], 2] += row_sizes[row]
    return sums.base.T

"""The inner loop of recovering an operator's rows: see `_operators/reading.py`.

A value is an array's last axis: one real number, or a real and an imaginary part.
"""

from libc.math cimport fabs, hypot

import numpy as np


cdef inline double size_of(const double* value, Py_ssize_t parts) noexcept nogil:
    return fabs(value[0]) if parts == 1 else fabs(value[0]) + fabs(value[1])


cdef inline double clamp(double value, double top) noexcept nogil:
    """Into the range from 0 to `top`, even NaN, and without a branch."""
    value = fabs(value)
    return value if value < top else top


cdef class Reader:
    """Reads the entries that are alone in their row, among the columns of one group.

    `code` is a `Code`, and `groups` gives each column's, out of `count`. The images are those of
    the `rows`, whose `ledger` is kept up to date. `known` holds entries to subtract first.

    Whether a row has an entry to read is a matter of chance, so no branch depends on that.
    """

    cdef const double[:, ::1] probes, tests
    cdef const int[::1] places, groups, rows
    cdef double[::1] margins
    cdef double[:, :, ::1] remainders
    cdef int[::1] lengths, unread
    cdef int base, digits
    cdef unsigned int modulus
    cdef double faintest, relative
    # What is known, by group: the positions among the images, the places and the values.
    cdef Py_ssize_t[::1] starts
    cdef int[:, ::1] known
    cdef double[:, ::1] known_values
    cdef int[::1] positions, found_places  # of the entries that are being read

    def __init__(self, code, groups, int count, rows, ledger, known):
        self.probes, self.places, self.faintest = code.probes, code.places, code.faintest
        self.modulus, self.base, self.digits = code.modulus, code.base, code.digits
        self.groups, self.rows = groups, rows
        self.margins, self.relative, self.tests, self.remainders, self.lengths, self.unread = ledger
        self.positions, self.found_places = np.empty((2, len(rows)), np.int32)
        self.sort_by_group(count, known[0], known[1], known[2])

    cdef int sort_by_group(
        self, int groups, const int[::1] rows, const int[::1] columns, const double[:, ::1] values
    ) except -1:
        cdef Py_ssize_t k, slot, count = columns.shape[0], last = values.shape[1] - 1
        cdef int[::1] positions = np.empty(self.margins.shape[0], np.int32)
        # Each start is kept one place up, and comes down as its entries are filled in.
        self.starts = np.zeros(groups + 2, np.intp)
        self.known, self.known_values = np.empty((count, 2), np.int32), np.empty((count, last + 1))
        with nogil:
            for k in range(self.rows.shape[0]):
                positions[self.rows[k]] = k
            for k in range(count):
                self.starts[self.groups[columns[k]] + 2] += 1
            for k in range(groups):
                self.starts[k + 2] += self.starts[k + 1]
            for k in range(count):
                slot = self.starts[self.groups[columns[k]] + 1]
                self.starts[self.groups[columns[k]] + 1] = slot + 1
                self.known[slot, 0] = positions[rows[k]]
                self.known[slot, 1] = <unsigned int>columns[k] // self.modulus
                self.known_values[slot, 0] = values[k, 0]
                self.known_values[slot, last] = values[k, last]
        return 0

    cdef void subtract_known(self, int group, double[:, :, ::1] images) noexcept nogil:
        cdef Py_ssize_t k, probe, part
        for probe in range(images.shape[0]):
            for part in range(images.shape[2]):
                for k in range(self.starts[group], self.starts[group + 1]):
                    images[probe, self.known[k, 0], part] -= (
                        self.known_values[k, part] * self.probes[self.known[k, 1], probe]
                    )

    cdef Py_ssize_t list_reached(self, double[:, :, ::1] images) noexcept nogil:
        """Fill `positions` with those of the rows whose images stand above their noise."""
        cdef Py_ssize_t k, count = 0, parts = images.shape[2]
        cdef double size
        for k in range(self.rows.shape[0]):
            size = size_of(&images[0, k, 0], parts) + size_of(&images[1, k, 0], parts)
            self.positions[count] = k
            count += not size <= 3 * self.margins[self.rows[k]]
        return count

    cdef void spell(self, double[:, :, ::1] images, Py_ssize_t count) noexcept nogil:
        """Fill `found_places` with those that the ratios would mean for a single entry."""
        cdef Py_ssize_t i, k, probe, larger, number, last = images.shape[2] - 1
        cdef double digit, top = self.base - 1
        for i in range(count):
            k, number = self.positions[i], 0
            larger = fabs(images[0, k, last]) > fabs(images[0, k, 0])
            for probe in range(1, self.digits + 1):
                digit = (images[probe, k, larger] / images[0, k, larger] + 1) * 0.5 * self.base
                number = number * self.base + <Py_ssize_t>clamp(digit, top)
            self.found_places[i] = self.places[min(number, self.places.shape[0] - 1)]

    cdef Py_ssize_t confirm(
        self, int group, double[:, :, ::1] images, Py_ssize_t reached
    ) noexcept nogil:
        """Keep the positions and places where one entry explains all the images."""
        cdef Py_ssize_t i, k, probe, part, column, count = 0, parts = images.shape[2]
        cdef Py_ssize_t offset = group % self.modulus, last = self.groups.shape[0] - 1
        cdef double size, margin, ratio
        cdef int row, place, right
        for i in range(reached):
            k, place = self.positions[i], self.found_places[i]
            row, column = self.rows[k], <Py_ssize_t>place * self.modulus + offset
            size = size_of(&images[0, k, 0], parts)
            # Random products may have made the row look smaller than it is.
            self.margins[row] = margin = max(self.margins[row], self.relative * size)
            right = size > self.faintest * margin
            right &= (column <= last) & (self.groups[min(column, last)] == group)
            for probe in range(1, images.shape[0]):
                ratio = self.probes[place, probe] * self.probes[place, 0]
                for part in range(parts):
                    right &= fabs(images[probe, k, part] - ratio * images[0, k, part]) <= margin
            self.positions[count], self.found_places[count] = k, place
            self.unread[row] += 1 - right
            count += right
        return count

    def read(self, int group, double[:, :, ::1] images):
        """The rows, columns and values of the entries, from the images of a group's probes."""
        cdef Py_ssize_t i, count, part, test, parts = images.shape[2]
        cdef int row, column, place, offset = group % self.modulus
        cdef double value
        with nogil:
            self.subtract_known(group, images)
            count = self.list_reached(images)
            self.spell(images, count)
            count = self.confirm(group, images, count)
        found = np.empty(count, np.int32), np.empty(count, np.int32), np.empty((count, parts))
        cdef int[::1] rows = found[0], columns = found[1]
        cdef double[:, ::1] values = found[2]
        with nogil:
            for i in range(count):
                place = self.found_places[i]
                rows[i] = row = self.rows[self.positions[i]]
                columns[i] = column = place * self.modulus + offset
                self.lengths[row] += 1
                for part in range(parts):
                    value = images[0, self.positions[i], part] * self.probes[place, 0]
                    values[i, part] = value
                    for test in range(self.tests.shape[1]):
                        self.remainders[row, test, part] -= value * self.tests[column, test]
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

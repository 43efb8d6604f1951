"""The inner loop of recovering an operator's rows: see `_operators/peeling.py`.

A value is an array's last axis: one real number, or a real and an imaginary part.
"""

from libc.math cimport fabs

import numpy as np


cdef inline double size_of(const double* value, Py_ssize_t parts) noexcept nogil:
    return fabs(value[0]) if parts == 1 else fabs(value[0]) + fabs(value[1])


cdef class Reader:
    """Reads the entries that are alone in their row, among the columns of one group.

    `code` is a `Code`, and `groups` gives each column's, out of `count`. `known` holds entries to
    subtract first: the places of their rows among the images, their columns and their values.
    """

    cdef const double[:, ::1] probes, known_values
    cdef const int[::1] places, groups, known_rows, known_columns
    cdef Py_ssize_t[::1] starts, order
    cdef int base, digits
    cdef unsigned int modulus
    cdef double faintest

    def __init__(self, code, groups, int count, known):
        self.probes, self.places, self.faintest = code.probes, code.places, code.faintest
        self.modulus, self.base, self.digits = code.modulus, code.base, code.digits
        self.groups = groups
        self.known_rows, self.known_columns, self.known_values = known
        self.sort_by_group(count)

    cdef int sort_by_group(self, int groups) except -1:
        cdef Py_ssize_t k, count = self.known_columns.shape[0]
        cdef int group
        # Each start is kept one place up, and comes down as its entries are filled in.
        self.starts, self.order = np.zeros(groups + 2, np.intp), np.empty(count, np.intp)
        with nogil:
            for k in range(count):
                self.starts[self.groups[self.known_columns[k]] + 2] += 1
            for k in range(groups):
                self.starts[k + 2] += self.starts[k + 1]
            for k in range(count):
                group = self.groups[self.known_columns[k]]
                self.order[self.starts[group + 1]] = k
                self.starts[group + 1] += 1
        return 0

    cdef void subtract_known(self, int group, double[:, :, ::1] images) noexcept nogil:
        cdef Py_ssize_t k, entry, probe, part, place
        for k in range(self.starts[group], self.starts[group + 1]):
            entry = self.order[k]
            place = <unsigned int>self.known_columns[entry] // self.modulus
            for probe in range(images.shape[0]):
                for part in range(images.shape[2]):
                    images[probe, self.known_rows[entry], part] -= (
                        self.known_values[entry, part] * self.probes[place, probe]
                    )

    cdef int locate(
        self, const double* first, Py_ssize_t stride, Py_ssize_t parts, double margin
    ) noexcept nogil:
        """The place of the one entry that explains all of a row's images, or -1."""
        cdef Py_ssize_t probe, part, number = 0
        cdef Py_ssize_t larger = parts == 2 and fabs(first[1]) > fabs(first[0])
        cdef double digit, ratio
        cdef int place
        for probe in range(1, self.digits + 1):
            digit = (first[probe * stride + larger] / first[larger] + 1) * 0.5 * self.base
            if not 0 <= digit < self.base:
                return -1
            number = number * self.base + <Py_ssize_t>digit
        if number >= self.places.shape[0]:
            return -1
        place = self.places[number]
        for probe in range(1, self.probes.shape[1]):
            ratio = self.probes[place, probe] * self.probes[place, 0]
            for part in range(parts):
                if not fabs(first[probe * stride + part] - ratio * first[part]) <= margin:
                    return -1
        return place

    def read(self, int group, double[:, :, ::1] images, const int[::1] rows, state, found):
        """Given those rows of the images of a group's probes, fill `found`; return the count.

        `state` is a `Peeling`, whose margins, remainders and counts are brought up to date.
        """
        cdef int[::1] found_rows = found[0], found_columns = found[1]
        cdef double[:, ::1] values = found[2]
        cdef double[:, :, ::1] remainders = state.remainder_parts
        cdef double[::1] margins = state.noise.margins
        cdef const double[:, ::1] tests = state.noise.tests
        cdef int[::1] unread = state.unread, lengths = state.lengths
        cdef double size, relative = state.noise.relative
        cdef Py_ssize_t k, part, test, column, count = 0, parts = images.shape[2]
        cdef int row, place, offset = group % self.modulus
        with nogil:
            self.subtract_known(group, images)
            for k in range(rows.shape[0]):
                row = rows[k]
                size = size_of(&images[0, k, 0], parts)
                if size + size_of(&images[1, k, 0], parts) <= 3 * margins[row]:
                    continue
                # Random products may have made the row look smaller than it is.
                margins[row] = max(margins[row], relative * size)
                place = -1
                if size > self.faintest * margins[row]:
                    place = self.locate(
                        &images[0, k, 0], images.shape[1] * parts, parts, margins[row]
                    )
                column = <Py_ssize_t>place * self.modulus + offset
                if not (0 <= column < self.groups.shape[0] and self.groups[column] == group):
                    unread[row] += 1
                    continue
                found_rows[count], found_columns[count] = row, column
                for part in range(parts):
                    values[count, part] = images[0, k, part] * self.probes[place, 0]
                    for test in range(tests.shape[1]):
                        remainders[row, test, part] -= values[count, part] * tests[column, test]
                lengths[row] += 1
                count += 1
        return count

"""The order of the rows in each pass."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint64_t
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from .arrays cimport address, new_zeros
from .steps cimport Step

cnp.import_array()

cdef extern from *:
    """
    static inline uint64_t kz_high_product(uint64_t a, uint64_t b) {
        return (unsigned __int128)a * b >> 64;
    }
    """
    uint64_t high_product "kz_high_product"(uint64_t, uint64_t) noexcept nogil

cdef enum Sampling:
    SHUFFLE
    UNIFORM
    WEIGHTED
    APPORTIONED

cdef struct Draws:
    bitgen_t* generator
    uint64_t bits
    uint64_t used  # the product of the bounds that these bits have served


cdef inline Py_ssize_t below(Draws* draws, Py_ssize_t bound) noexcept nogil:
    """A uniform integer in [0, bound): the next digit, in that base, of a random fraction.

    One 64-bit draw serves until 44 bits are spent, so the odds are off by 2**-20 at most.
    """
    if draws.used == 0 or bound >> 20 or draws.used * bound >> 44:
        draws.bits = draws.generator.next_uint64(draws.generator.state)
        draws.used = 1
    cdef Py_ssize_t digit = high_product(draws.bits, bound)
    draws.bits *= bound
    draws.used *= bound
    return digit


cdef class Sampler(Step):
    """Writes a new pass to `order`: a permutation of `rows`, or draws from them.

    A permutation with a `tile` (a power of two) keeps that many neighbours together. It
    shuffles the tiles, and orders each by one shared shuffle and a mask of its own. The
    draws are uniform, or in proportion to `odds`. Without replacement, `odds` give each row its
    share of the pass, rounded at random; they are read anew for each. The bit generator must be
    this object's own, as it is used without its lock.
    """

    cdef readonly cnp.ndarray order
    cdef object owner, odds
    cdef bitgen_t* generator
    cdef Sampling sampling
    cdef Py_ssize_t size, tile, tile_count
    cdef Py_ssize_t* drawn
    cdef Py_ssize_t* rows
    cdef Py_ssize_t* chosen  # the rows of this pass, before they are shuffled
    cdef Py_ssize_t* alias
    cdef Py_ssize_t* tiles
    cdef Py_ssize_t* pattern
    cdef double* keep
    cdef const double* shares

    def __init__(
        self, cnp.ndarray rows not None, bit_generator, bint replace, Py_ssize_t tile,
        cnp.ndarray odds=None,
    ):
        cdef Py_ssize_t k
        self.owner = bit_generator
        self.generator = <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")
        self.order = rows.copy()
        self.size = cnp.PyArray_SIZE(rows)
        self.drawn = <Py_ssize_t*>address(self.order, cnp.NPY_INTP, self.size, True)
        self.rows = self.chosen = self.copy_of_rows()
        self.sampling = UNIFORM if replace else SHUFFLE
        if tile < 0 or tile & (tile - 1):
            raise ValueError("a tile must be a power of two, or 0 for none")
        self.tile = tile
        if tile:
            self.tile_count = (self.size + tile - 1) // tile
            self.tiles = <Py_ssize_t*>self.allocate(self.tile_count, sizeof(Py_ssize_t))
            self.pattern = <Py_ssize_t*>self.allocate(tile, sizeof(Py_ssize_t))
            for k in range(self.tile_count):
                self.tiles[k] = k * tile
            for k in range(tile):
                self.pattern[k] = k
        if odds is not None:
            if cnp.PyArray_SIZE(odds) != self.size:
                raise ValueError("the odds do not fit the rows")
            self.odds = odds
            self.shares = <double*>address(odds, cnp.NPY_FLOAT64, self.size, False)
            self.sampling = WEIGHTED if replace else APPORTIONED
            if replace:
                self.build_alias_table(self.shares)
            else:
                self.chosen = self.copy_of_rows()

    cdef Py_ssize_t* copy_of_rows(self) except NULL:
        cdef void* copy = self.allocate(self.size + 2, sizeof(Py_ssize_t))  # `apportion` overruns
        return <Py_ssize_t*>memcpy(copy, self.drawn, self.size * sizeof(Py_ssize_t))

    cdef int build_alias_table(self, const double* odds) except -1:
        """Vose's method: row k keeps part of its slot, and the rest goes to `alias[k]`."""
        cdef Py_ssize_t k, small, large, size = self.size, low = 0, high = size
        cdef cnp.ndarray store = new_zeros(size, cnp.NPY_INTP)
        cdef Py_ssize_t* queue = <Py_ssize_t*>cnp.PyArray_DATA(store)
        cdef double total = 0
        self.keep = <double*>self.allocate(size, sizeof(double))
        self.alias = self.copy_of_rows()
        for k in range(size):
            total += odds[k]
        for k in range(size):
            self.keep[k] = odds[k] * (size / total)
            if self.keep[k] < 1:
                queue[low] = k
                low += 1
            else:
                high -= 1
                queue[high] = k
        for k in range(size):
            if k >= high or high == size:
                break
            small, large = queue[k], queue[high]
            self.alias[small] = self.rows[large]
            self.keep[large] -= 1 - self.keep[small]
            if self.keep[large] < 1:
                high += 1  # which moves it to the end of the small ones
        return 0

    cdef void shuffle(
        self, const Py_ssize_t* source, Py_ssize_t* out, Py_ssize_t size
    ) noexcept nogil:
        """Fisher and Yates, inside out. `source` may be `out`."""
        cdef Draws draws = Draws(self.generator, 0, 0)
        cdef Py_ssize_t k, other, value
        for k in range(size):
            other = below(&draws, k + 1)
            value = source[k]
            out[k] = out[other]
            out[other] = value

    cdef void shuffle_tiles(self) noexcept nogil:
        cdef Draws draws = Draws(self.generator, 0, 0)
        cdef Py_ssize_t k, j, mask, count, tile = self.tile
        cdef Py_ssize_t* out = self.drawn
        cdef Py_ssize_t* pattern = self.pattern
        cdef const Py_ssize_t* rows
        self.shuffle(self.tiles, self.tiles, self.tile_count)
        self.shuffle(pattern, pattern, tile)
        for k in range(self.tile_count):
            rows = &self.chosen[self.tiles[k]]
            count = min(tile, self.size - self.tiles[k])
            if count < tile:
                self.shuffle(rows, out, count)
            else:
                mask = below(&draws, tile)
                for j in range(tile):
                    out[j] = rows[pattern[j] ^ mask]
            out += count

    cdef void apportion(self) noexcept nogil:
        """Systematic sampling: evenly spaced points, from a random start, on the summed shares."""
        cdef Py_ssize_t k, row, reached, filled = 0, size = self.size
        cdef const double* shares = self.shares
        cdef Py_ssize_t* chosen = self.chosen
        cdef double even = 0, odd = shares[size - 1] if size % 2 else 0
        for k in range(size // 2):
            even += shares[2 * k]
            odd += shares[2 * k + 1]
        cdef double density = size / (even + odd), total = 0
        cdef double offset = 1 - self.generator.next_double(self.generator.state)
        for k in range(size):
            total += shares[k]
            reached = <Py_ssize_t>min(<double>size, total * density + offset)
            # Most rows have two points at most. Writing two for each spares a mispredicted branch.
            row = chosen[filled] = chosen[filled + 1] = self.rows[k]
            filled += 2
            while filled < reached:
                chosen[filled] = row
                filled += 1
            filled = reached
        for k in range(filled, size):  # which rounding has left over
            chosen[k] = self.rows[size - 1]

    cdef int run(self) except -1 nogil:
        cdef Draws draws = Draws(self.generator, 0, 0)
        cdef Py_ssize_t k, other, size = self.size
        if size == 0:
            return 0
        if self.sampling == APPORTIONED:
            self.apportion()
        if self.sampling in (SHUFFLE, APPORTIONED):
            if self.tile:
                self.shuffle_tiles()
            else:
                self.shuffle(self.chosen, self.drawn, size)
            return 0
        for k in range(size):
            other = below(&draws, size)
            if self.sampling == WEIGHTED and (
                self.generator.next_double(self.generator.state) >= self.keep[other]
            ):
                self.drawn[k] = self.alias[other]
            else:
                self.drawn[k] = self.rows[other]
        return 0

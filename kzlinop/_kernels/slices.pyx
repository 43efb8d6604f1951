"""A copy of a sparse matrix, or of its adjoint, in the sliced forms that multiply fastest."""

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from .arrays cimport Batch, Matrix, address, new_zeros
from .jobs cimport CSR32, DENSE, SLICE_ROWS, Block, Diagonal, DiagonalJob, SliceJob, Task
from .kernel cimport Kernel

cnp.import_array()

ROWS_IN_A_SLICE = SLICE_ROWS

cdef enum:
    HASH_BITS = 12  # of the table that finds equal blocks of values


cdef inline size_t index_at(const Block* A, const void* indices, Py_ssize_t k) noexcept nogil:
    return (<const int32_t*>indices)[k] if A.layout == CSR32 else (<const int64_t*>indices)[k]


cdef void cut_evenly(
    const int64_t* starts, Py_ssize_t count, Py_ssize_t parts, Py_ssize_t* cuts
) noexcept:
    """Give each part about the same number of entries."""
    cdef Py_ssize_t k, part = 1
    for k in range(count):
        while part < parts and starts[k] * parts >= starts[count] * part:
            cuts[part] = k
            part += 1
    for k in range(part, parts + 1):
        cuts[k] = count


cdef class SlicedProduct(Kernel):
    """`q = C x`, and then `t = C^H q` if t is given. C is `weight * A`, or its `adjoint`.

    Slice s holds the rows `rows[8 * s : 8 * s + 8]` of C in the entries from `starts[s]` to
    `starts[s + 1]`. A row that is listed twice counts in its later place. It needs no aiming.
    Where A is in float32 and the batch in float64, the copy stays in float32.
    """

    cdef SliceJob job

    def __init__(
        self, Batch batch not None, Matrix A not None, bint adjoint, double weight,
        cnp.ndarray rows not None, cnp.ndarray starts not None,
        cnp.ndarray x not None, cnp.ndarray q not None, cnp.ndarray t=None,
    ):
        cdef Py_ssize_t m = batch.n if adjoint else batch.m, n = batch.m + batch.n - m
        cdef Py_ssize_t k, count = cnp.PyArray_SIZE(rows) // SLICE_ROWS
        cdef SliceJob* job = &self.job
        cdef cnp.ndarray slots = new_zeros(m, cnp.NPY_INT64)
        cdef int64_t* next_slot = <int64_t*>cnp.PyArray_DATA(slots)
        job.single = A.type_num == cnp.NPY_FLOAT32 and batch.type_num == cnp.NPY_FLOAT64
        cdef bint fits = (
            A.block.layout != DENSE and (A.type_num == batch.type_num or job.single)
            and batch.lanes == 1 and 0 < n <= 0xFFFFFFFF
            and A.block.rows == batch.m and A.block.n == batch.n
        )
        self.prepare(batch)
        job.x, job.q = self.hold(x, n, False), self.hold(q, m, True)
        job.t = self.hold_output(t, n, True)
        job.rows = <uint32_t*>address(rows, cnp.NPY_UINT32, count * SLICE_ROWS, False)
        job.starts = <int64_t*>address(starts, cnp.NPY_INT64, count + 1, False)
        job.narrow = n <= 1 << 16
        self.plan.A.n, self.plan.A.entries = n, job.starts[count]
        self.plan.direction = self.rounds = self.opens = self.closes = 1
        for k in range(count):
            fits &= 0 <= job.starts[k] <= job.starts[k + 1] and job.starts[k + 1] % SLICE_ROWS == 0
        cut_evenly(job.starts, count, batch.parts, self.cuts)
        for k in range(count * SLICE_ROWS):
            fits &= job.rows[k] < m
            if fits:
                next_slot[job.rows[k]] = job.starts[k // SLICE_ROWS] + k % SLICE_ROWS
        if fits and job.starts[0] == 0:
            values = new_zeros(job.starts[count], A.type_num)
            columns = new_zeros(job.starts[count], cnp.NPY_UINT16 if job.narrow else cnp.NPY_UINT32)
            self.alive += values, columns, rows, starts
            job.values, job.columns = cnp.PyArray_DATA(values), cnp.PyArray_DATA(columns)
            if self.fill(A.block, adjoint, weight, next_slot):
                return
        raise ValueError("the slices do not fit the matrix")

    cdef bint fill(self, Block A, bint adjoint, double weight, int64_t* next_slot) noexcept:
        """Deal the entries out to their rows' lanes. False if one has no place."""
        cdef SliceJob job = self.job
        cdef size_t i, j, k, stop, slot, part, size = self.plan.A.entries
        cdef size_t parts = self.batch.itemsize // self.batch.real_size
        cdef bint double_precision = self.batch.real_size == 8 and not job.single
        cdef double[2] factors = [weight, -weight if adjoint else weight]
        with nogil:
            for i in range(<size_t>A.rows):
                stop = min(index_at(&A, A.starts, i + 1), <size_t>A.entries)
                for k in range(index_at(&A, A.starts, i), stop):
                    j = index_at(&A, A.columns, k)
                    if j >= <size_t>A.n:
                        return False
                    slot = next_slot[j if adjoint else i]
                    next_slot[j if adjoint else i] = slot + SLICE_ROWS
                    if slot >= size:
                        return False
                    if job.narrow:
                        (<uint16_t*>job.columns)[slot] = i if adjoint else j
                    else:
                        (<uint32_t*>job.columns)[slot] = i if adjoint else j
                    for part in range(parts):
                        if double_precision:
                            (<double*>job.values)[slot * parts + part] = (
                                (<const double*>A.values)[k * parts + part] * factors[part]
                            )
                        else:
                            (<float*>job.values)[slot * parts + part] = (
                                (<const float*>A.values)[k * parts + part] * factors[part]
                            )
        return True

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return False

    cdef void work(self, Task* task) noexcept nogil:
        self.batch.table.multiply_slices(&self.job, task)


cdef class Diagonals:
    """A CSR matrix without duplicates, as the diagonals that cross each slice of consecutive rows.

    Equal blocks of values are mostly stored once, so a stencil takes about a byte for each entry.
    The copy is `complete` unless it would take more than `most` diagonals.
    """

    cdef readonly bint complete
    cdef Py_ssize_t m, n
    cdef int type_num
    cdef cnp.ndarray starts, diagonals, values

    def __init__(self, Matrix A not None, int32_t most):
        if A.block.layout == DENSE or not 0 < A.block.n < 0x7FFFFFFF:
            raise ValueError("the slices do not fit the matrix")
        self.m, self.n, self.type_num = A.block.rows, A.block.n, A.type_num
        self.starts = new_zeros((self.m + SLICE_ROWS - 1) // SLICE_ROWS + 1, cnp.NPY_INT64)
        self.diagonals = new_zeros(2 * <Py_ssize_t>most, cnp.NPY_INT32)
        self.values = new_zeros(SLICE_ROWS * <Py_ssize_t>most, A.type_num)
        cdef cnp.ndarray work = new_zeros((1 << HASH_BITS) + self.n + SLICE_ROWS, cnp.NPY_INT32)
        cdef Py_ssize_t blocks = self.fill(A.block, most, <int32_t*>cnp.PyArray_DATA(work))
        self.complete = blocks >= 0
        self.values = self.values[: SLICE_ROWS * max(blocks, 0)].copy()

    cdef Py_ssize_t fill(self, Block A, int32_t most, int32_t* table) noexcept:
        """The number of blocks of values, or -1."""
        cdef int64_t* starts = <int64_t*>cnp.PyArray_DATA(self.starts)
        cdef Diagonal* diagonals = <Diagonal*>cnp.PyArray_DATA(self.diagonals)
        cdef char* values = <char*>cnp.PyArray_DATA(self.values)
        # By first column: one more than the number of the last such diagonal.
        cdef int32_t* latest = table + (1 << HASH_BITS) + SLICE_ROWS
        cdef Py_ssize_t item = cnp.PyArray_ITEMSIZE(self.values), size = SLICE_ROWS * item
        cdef Py_ssize_t i, j, k, lane, stop, begun = 0, count = 0, blocks = 0
        cdef char* fresh = values  # the blocks of the present slice
        with nogil:
            for i in range(A.rows):
                lane = i % SLICE_ROWS
                stop = min(index_at(&A, A.starts, i + 1), <size_t>A.entries)
                for k in range(min(index_at(&A, A.starts, i), <size_t>stop), stop):
                    j = index_at(&A, A.columns, k)
                    if not 0 <= j < A.n:
                        return -1
                    if latest[j - lane] <= begun:
                        if count == most:
                            return -1
                        diagonals[count].first = j - lane
                        memset(fresh + (count - begun) * size, 0, size)
                        count += 1
                        latest[j - lane] = count
                    memcpy(
                        fresh + (latest[j - lane] - 1 - begun) * size + lane * item,
                        <const char*>A.values + k * item, item,
                    )
                if lane == SLICE_ROWS - 1 or i == A.rows - 1:
                    for k in range(begun, count):
                        j = find_block(fresh + (k - begun) * size, size, values, blocks, table)
                        diagonals[k].block = j
                        blocks += j == blocks
                    starts[i // SLICE_ROWS + 1] = begun = count
                    fresh = values + blocks * size
        return blocks


cdef int32_t find_block(
    const char* block, Py_ssize_t size, char* blocks, int32_t count, int32_t* table
) noexcept nogil:
    """The number of an equal one among the `count` blocks; or `count`, once it is put there."""
    cdef uint64_t code = 0
    cdef Py_ssize_t k
    for k in range(size // 8):
        code = (code ^ code >> 32 ^ (<const uint64_t*>block)[k]) * 0x9E3779B97F4A7C15ULL
    cdef int32_t* slot = table + (code >> (64 - HASH_BITS))
    if slot[0] >= count or memcmp(block, blocks + slot[0] * size, size):
        slot[0] = count
        if block != blocks + count * size:
            memcpy(blocks + count * size, block, size)
    return slot[0]


cdef class DiagonalProduct(Kernel):
    """`q = weight * C x`, where C has the batch's shape or its transpose's. It needs no aiming."""

    cdef DiagonalJob job

    def __init__(
        self, Batch batch not None, Diagonals C not None, double weight,
        cnp.ndarray x not None, cnp.ndarray q not None,
    ):
        cdef DiagonalJob* job = &self.job
        cdef Py_ssize_t count = cnp.PyArray_SIZE(C.starts) - 1
        if not (C.complete and C.type_num == batch.type_num and batch.lanes == 1):
            raise ValueError("the slices do not fit the matrix")
        self.prepare(batch)
        self.alive += C.starts, C.diagonals, C.values
        job.x, job.q, job.weight = self.hold(x, C.n, False), self.hold(q, C.m, True), weight
        job.starts = <int64_t*>cnp.PyArray_DATA(C.starts)
        job.diagonals = <Diagonal*>cnp.PyArray_DATA(C.diagonals)
        job.values = cnp.PyArray_DATA(C.values)
        self.plan.A.rows, self.plan.A.n = C.m, C.n
        self.plan.A.entries = SLICE_ROWS * job.starts[count]
        self.plan.direction = self.rounds = self.opens = self.closes = 1
        cut_evenly(job.starts, count, batch.parts, self.cuts)

    cdef bint accepts(self, Matrix matrix, Py_ssize_t positions) noexcept:
        return False

    cdef void work(self, Task* task) noexcept nogil:
        self.batch.table.multiply_diagonals(&self.job, task)

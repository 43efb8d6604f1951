"""A copy of a sparse matrix, or of its adjoint, in the sliced form that multiplies fastest."""

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t

from .arrays cimport Batch, Matrix, address, new_zeros
from .jobs cimport CSR32, DENSE, SLICE_ROWS, Block, SliceJob, Task
from .kernel cimport Kernel

cnp.import_array()

ROWS_IN_A_SLICE = SLICE_ROWS


cdef inline size_t index_at(const Block* A, const void* indices, Py_ssize_t k) noexcept nogil:
    return (<const int32_t*>indices)[k] if A.layout == CSR32 else (<const int64_t*>indices)[k]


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
        cdef Py_ssize_t k, part = 1, count = cnp.PyArray_SIZE(rows) // SLICE_ROWS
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
            while part < batch.parts and job.starts[k] * batch.parts >= job.starts[count] * part:
                self.cuts[part] = k
                part += 1
        for k in range(part, batch.parts + 1):
            self.cuts[k] = count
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

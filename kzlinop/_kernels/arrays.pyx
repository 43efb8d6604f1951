"""NumPy arrays, checked for type, layout and size before a kernel gets their address."""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t

from .jobs cimport CSR32, CSR64, DENSE, Block, Table, Vectors

cnp.import_array()

cdef enum:
    # Rows, and entries of each, that show a matrix's pattern in a microsecond or two.
    SAMPLED_ROWS = 24
    SAMPLED_ENTRIES = 400
    LONG_ROW = 16  # the arithmetic looks for runs only in rows of this many entries


cdef void* address(cnp.ndarray array, int dtype, Py_ssize_t size, bint written) except? NULL:
    if array is None:
        return NULL
    if not (
        cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), dtype)
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
        and (cnp.PyArray_ISWRITEABLE(array) or not written)
    ):
        raise ValueError(
            f"a kernel needs {size} contiguous values of NumPy type {dtype}; "
            f"got shape {(<object>array).shape} and type {array.dtype}"
        )
    return cnp.PyArray_DATA(array)


cdef int working_type(cnp.dtype dtype) except -1:
    if dtype.type_num not in (
        cnp.NPY_FLOAT32, cnp.NPY_FLOAT64, cnp.NPY_COMPLEX64, cnp.NPY_COMPLEX128
    ):
        raise TypeError(f"there are no kernels for {dtype}")
    return dtype.type_num


cdef int table_number(cnp.dtype dtype) except -1:
    cdef int kind = working_type(dtype)
    cdef bint precise = kind == cnp.NPY_FLOAT64 or kind == cnp.NPY_COMPLEX128
    return precise + (2 if cnp.PyTypeNum_ISCOMPLEX(kind) else 0)


cdef class Workspace:
    """An object that owns some memory."""

    cdef void* allocate(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL:
        """Zeroed memory that lasts as long as this object."""
        # Each block starts with a link to the one before, in two words to keep its alignment.
        cdef void** block = <void**>PyMem_Calloc(count * itemsize + 2 * sizeof(void*), 1)
        if block == NULL:
            raise MemoryError()
        block[0] = self.blocks
        self.blocks = block
        return block + 2

    cdef void* allocate_apart(self, Py_ssize_t size) except NULL:
        """For one thread's own use: it shares no pair of cache lines with anything else."""
        cdef char* room = <char*>self.allocate(size + 4 * CACHE_LINE, 1)
        return room + (-<size_t>room & (2 * CACHE_LINE - 1))

    def __dealloc__(self):
        cdef void** block
        while self.blocks != NULL:
            block = self.blocks
            self.blocks = <void**>block[0]
            PyMem_Free(block)


@cython.final
cdef class Arithmetic:
    """One build of the loops, with a table for each of float32, float64, complex64, complex128.

    The `dense_tables` serve for dense rows, which may gain from wider vectors than the rest.
    """

    def __cinit__(self, str name not None, tables, dense_tables):
        cdef int k
        self.name = name
        for k in range(4):
            self.tables[k] = <Table*>PyCapsule_GetPointer(tables[k], "kzlinop.Table")
            self.dense_tables[k] = <Table*>PyCapsule_GetPointer(dense_tables[k], "kzlinop.Table")

    def __repr__(self):
        return f"<Arithmetic {self.name}>"

    def __reduce__(self):
        from . import load
        return load, (self.name,)

    def norm(self, cnp.ndarray v not None):
        """The 2-norm of a contiguous array, at any scale; NaN if an entry is not finite."""
        cdef const Table* table = self.tables[table_number(v.descr)]
        cdef Py_ssize_t size = cnp.PyArray_SIZE(v)
        return table.norm(address(v, cnp.PyArray_TYPE(v), size, False), size)


cdef inline Py_ssize_t index_at(const Block* A, const void* indices, Py_ssize_t k) noexcept nogil:
    return (<const int32_t*>indices)[k] if A.layout == CSR32 else (<const int64_t*>indices)[k]


cdef class Matrix:
    """The arrays of a C-ordered or CSR matrix, used where they lie."""

    def __init__(
        self, Py_ssize_t rows, Py_ssize_t n, cnp.ndarray values not None,
        cnp.ndarray columns=None, cnp.ndarray starts=None,
    ):
        cdef int index_type
        self.arrays = (values, columns, starts)
        self.block.rows = rows
        self.block.n = n
        self.type_num = working_type(values.descr)
        if columns is None or starts is None:
            self.block.layout = DENSE
            self.block.entries = rows * n
        else:
            self.block.layout = CSR32 if cnp.PyArray_ITEMSIZE(columns) == 4 else CSR64
            index_type = cnp.NPY_INT32 if self.block.layout == CSR32 else cnp.NPY_INT64
            self.block.entries = cnp.PyArray_SIZE(values)
            self.block.columns = address(columns, index_type, self.block.entries, False)
            self.block.starts = address(starts, index_type, rows + 1, False)
        self.block.values = address(values, self.type_num, self.block.entries, False)

    @property
    def runs(self):
        return self.block.runs

    cdef void look_for_runs(self) noexcept nogil:
        """Note whether runs of four columns are common and easy to predict. It must be sound."""
        cdef Block* A = &self.block
        cdef Py_ssize_t sample, row, start, stop, k, fours = 0, runs = 0, switches = 0
        cdef Py_ssize_t samples = min(A.rows, <Py_ssize_t>SAMPLED_ROWS)
        cdef bint run, previous = True
        if A.layout == DENSE or A.entries < LONG_ROW * A.rows:
            return
        for sample in range(samples):
            row = sample * A.rows // samples
            start, stop = index_at(A, A.starts, row), index_at(A, A.starts, row + 1)
            for k in range(start, min(stop - 3, start + SAMPLED_ENTRIES), 4):
                run = index_at(A, A.columns, k + 3) - index_at(A, A.columns, k) == 3
                fours += 1
                runs += run
                switches += run != previous
                previous = run
        A.runs = 3 * runs > 2 * fours and 4 * switches < fours


cdef class Batch:
    """The shape of a computation on an m-by-n matrix.

    The right-hand sides come in `groups` of `lanes` (1 or 8), and the rows in `parts`.
    Results depend on those numbers but never on `threads`.
    """

    def __init__(
        self, Arithmetic arithmetic not None, cnp.dtype dtype not None, Py_ssize_t m, Py_ssize_t n,
        Py_ssize_t groups=1, int lanes=1, Py_ssize_t parts=1, int threads=1,
    ):
        if lanes not in (1, 8) or min(groups, parts, threads) < 1 or min(m, n) < 0:
            raise ValueError("impossible batch")
        cdef int number = table_number(dtype)
        self.arithmetic = arithmetic
        self.table, self.dense_table = arithmetic.tables[number], arithmetic.dense_tables[number]
        self.dtype, self.type_num = dtype, dtype.type_num
        self.itemsize = cnp.PyDataType_ELSIZE(dtype)
        self.real_size = self.itemsize // (2 if cnp.PyTypeNum_ISCOMPLEX(self.type_num) else 1)
        self.m, self.n, self.groups, self.lanes = m, n, groups, lanes
        self.parts, self.threads = parts, threads

    cpdef cnp.ndarray zeros(self, Py_ssize_t length):
        """Zeros of shape (groups, length, lanes) that start on a cache line."""
        cdef cnp.npy_intp size = self.groups * length * self.lanes * self.itemsize + CACHE_LINE
        cdef cnp.ndarray store = cnp.PyArray_ZEROS(1, &size, cnp.NPY_UINT8, 0)
        cdef void* start = aligned(cnp.PyArray_DATA(store))
        cdef cnp.npy_intp[3] shape = [self.groups, length, self.lanes]
        cdef cnp.ndarray view = cnp.PyArray_SimpleNewFromData(3, shape, self.type_num, start)
        cnp.set_array_base(view, store)
        return view

    cdef Vectors vectors(self, cnp.ndarray array, Py_ssize_t length, bint written) except *:
        cdef Vectors view
        view.data = <char*>address(
            array, self.type_num, self.groups * length * self.lanes, written
        )
        view.copies = NULL
        view.group_bytes = length * self.lanes * self.itemsize
        view.part_bytes = self.groups * view.group_bytes
        return view

    cdef void scale(
        self, Vectors out, const double* factors, Vectors v, Py_ssize_t length
    ) noexcept nogil:
        """out = factors[:, None] * v"""
        cdef Py_ssize_t group
        for group in range(self.groups):
            self.table.scale_vector(
                out.data + group * out.group_bytes, factors, v.data + group * v.group_bytes,
                length, self.lanes,
            )


cdef cnp.ndarray new_zeros(Py_ssize_t size, int dtype):
    cdef cnp.npy_intp length = size
    return cnp.PyArray_ZEROS(1, &length, dtype, 0)

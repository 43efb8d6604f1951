# NumPy arrays, checked for type, layout and size before a kernel gets their address.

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


def norm(cnp.ndarray v not None):
    """The 2-norm of a contiguous array, at any scale; NaN if an entry is not finite."""
    cdef int dtype = working_type(v.dtype)
    cdef Py_ssize_t size = cnp.PyArray_SIZE(v)
    cdef const void* data = address(v, dtype, size, False)
    if dtype == cnp.NPY_FLOAT64:
        return safe_norm(<const double*>data, size)
    if dtype == cnp.NPY_FLOAT32:
        return safe_norm(<const float*>data, size)
    if dtype == cnp.NPY_COMPLEX128:
        return safe_norm(<const complex128*>data, size)
    return safe_norm(<const complex64*>data, size)


cdef class Matrix:
    """The arrays of a C-ordered or CSR matrix, used where they lie."""

    cdef Block block
    cdef readonly tuple arrays

    def __init__(
        self, Py_ssize_t rows, Py_ssize_t n, cnp.ndarray values not None,
        cnp.ndarray columns=None, cnp.ndarray starts=None,
    ):
        cdef int index_type
        self.arrays = (values, columns, starts)
        self.block.rows = rows
        self.block.n = n
        self.block.dtype = working_type(values.dtype)
        if columns is None or starts is None:
            self.block.layout = DENSE
            self.block.entries = rows * n
        else:
            self.block.layout = CSR32 if cnp.PyArray_ITEMSIZE(columns) == 4 else CSR64
            index_type = cnp.NPY_INT32 if self.block.layout == CSR32 else cnp.NPY_INT64
            self.block.entries = cnp.PyArray_SIZE(values)
            self.block.columns = address(columns, index_type, self.block.entries, False)
            self.block.starts = address(starts, index_type, rows + 1, False)
        self.block.values = address(values, self.block.dtype, self.block.entries, False)


cdef class Batch:
    """The shape of a computation on an m-by-n matrix.

    The right-hand sides come in `groups` of `lanes` (1 or 8), and the rows in `parts`.
    Results depend on those numbers but never on `threads`.
    """

    cdef readonly cnp.dtype dtype
    cdef readonly Py_ssize_t m, n, groups, parts
    cdef readonly int lanes, threads
    cdef int type_num
    cdef Py_ssize_t itemsize, real_size

    def __init__(
        self, cnp.dtype dtype not None, Py_ssize_t m, Py_ssize_t n,
        Py_ssize_t groups=1, int lanes=1, Py_ssize_t parts=1, int threads=1,
    ):
        if lanes not in (1, 8) or min(groups, parts, threads) < 1 or min(m, n) < 0:
            raise ValueError("impossible batch")
        self.type_num = working_type(dtype)
        self.dtype = dtype
        self.itemsize = dtype.itemsize
        self.real_size = self.itemsize // (2 if cnp.PyTypeNum_ISCOMPLEX(self.type_num) else 1)
        self.m, self.n, self.groups, self.lanes = m, n, groups, lanes
        self.parts, self.threads = parts, threads

    cpdef cnp.ndarray zeros(self, Py_ssize_t length):
        """Zeros of shape (groups, length, lanes) that start on a cache line."""
        cdef cnp.npy_intp size = self.groups * length * self.lanes * self.itemsize + 64
        cdef cnp.ndarray store = cnp.PyArray_ZEROS(1, &size, cnp.NPY_UINT8, 0)
        cdef char* start = <char*>cnp.PyArray_DATA(store)
        cdef cnp.npy_intp[3] shape = [self.groups, length, self.lanes]
        cdef cnp.ndarray view = cnp.PyArray_SimpleNewFromData(
            3, shape, self.type_num, start + (-<size_t>start & 63)
        )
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


cdef cnp.ndarray new_zeros(Py_ssize_t size, int dtype):
    cdef cnp.npy_intp length = size
    return cnp.PyArray_ZEROS(1, &length, dtype, 0)

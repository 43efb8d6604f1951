# What the kernels for bounded least squares share.

# Declared here, since NumPy's own declarations take seconds to compile.
cdef extern from "numpy/arrayobject.h":
    ctypedef class numpy.ndarray [object PyArrayObject, check_size ignore]:
        pass
    ctypedef Py_ssize_t npy_intp
    enum:
        NPY_INT32, NPY_INT64, NPY_DOUBLE
    int _import_array() except -1
    object PyArray_ZEROS(int, npy_intp*, int, int)
    void* PyArray_DATA(ndarray) nogil
    npy_intp PyArray_SIZE(ndarray)
    int PyArray_TYPE(ndarray)
    bint PyArray_ISCARRAY(ndarray)

_import_array()


cdef void* data_of(ndarray array, int typenum, npy_intp size) except NULL:
    if not (PyArray_ISCARRAY(array) and PyArray_TYPE(array) == typenum):
        raise TypeError("an array has the wrong type or layout for the kernel")
    if PyArray_SIZE(array) != size:
        raise ValueError("an array has the wrong size for the kernel")
    return PyArray_DATA(array)


cdef void* allocate(list held, npy_intp size, int typenum) except NULL:
    """Zeros, which last as long as `held` does."""
    cdef ndarray array = PyArray_ZEROS(1, &size, typenum, 0)
    held.append(array)
    return PyArray_DATA(array)


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    return min(max(value, lower), upper)

# What every loop needs: the addresses of arrays, and a look for Ctrl-C.
# Callers pass contiguous arrays: int32 indices, int64 offsets, float64 or complex128 values.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

# Declared here, since NumPy's and CPython's own declarations take seconds to compile.
cdef extern from "Python.h":
    int PyErr_CheckSignals() except -1

cdef extern from "numpy/arrayobject.h":
    ctypedef class numpy.ndarray [object PyArrayObject, check_size ignore]:
        pass
    ctypedef Py_ssize_t npy_intp
    enum:
        NPY_INT32, NPY_INT64, NPY_COMPLEX128
    int _import_array() except -1
    object PyArray_ZEROS(int, npy_intp*, int, int)
    void* PyArray_DATA(ndarray) nogil
    npy_intp PyArray_DIM(ndarray, int) nogil
    int PyArray_NDIM(ndarray) nogil
    int PyArray_TYPE(ndarray) nogil

_import_array()

cdef enum:
    NONE = -1  # the end of a linked list, or no node
    POLL_INTERVAL = 10000000  # inner-loop steps: some tens of milliseconds at most


cdef inline int32_t* indices_of(ndarray array) noexcept nogil:
    return <int32_t*>PyArray_DATA(array)


cdef inline int64_t* offsets_of(ndarray array) noexcept nogil:
    return <int64_t*>PyArray_DATA(array)


cdef inline double* doubles_of(ndarray array) noexcept nogil:
    return <double*>PyArray_DATA(array)


cdef inline int64_t size_of(ndarray vector) noexcept nogil:
    return PyArray_DIM(vector, 0)


cdef ndarray allocate(npy_intp size, int typenum):
    """A vector of zeros."""
    return PyArray_ZEROS(1, &size, typenum, 0)


cdef int check_signals() except -1 nogil:
    with gil:
        return PyErr_CheckSignals()


cdef inline int poll(int64_t* steps, int64_t more) except -1 nogil:
    """Count work, and raise KeyboardInterrupt if it is pending after enough of it."""
    steps[0] += more
    if steps[0] < POLL_INTERVAL:
        return 0
    steps[0] = 0
    return check_signals()

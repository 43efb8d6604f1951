# What both extensions need: the addresses of arrays, and a look for Ctrl-C.
# Callers pass contiguous arrays: int32 indices, int64 offsets, float64 or complex128 values.

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

cnp.import_array()

cdef enum:
    NONE = -1  # the end of a linked list, or no node
    POLL_INTERVAL = 10000000  # inner-loop steps: some tens of milliseconds at most


cdef inline int32_t* indices_of(cnp.ndarray array) noexcept nogil:
    return <int32_t*>cnp.PyArray_DATA(array)


cdef inline int64_t* offsets_of(cnp.ndarray array) noexcept nogil:
    return <int64_t*>cnp.PyArray_DATA(array)


cdef inline double* doubles_of(cnp.ndarray array) noexcept nogil:
    return <double*>cnp.PyArray_DATA(array)


cdef inline int64_t size_of(cnp.ndarray vector) noexcept nogil:
    return cnp.PyArray_DIM(vector, 0)


cdef cnp.ndarray allocate(cnp.npy_intp size, int typenum):
    """A vector of zeros."""
    return cnp.PyArray_ZEROS(1, &size, typenum, 0)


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

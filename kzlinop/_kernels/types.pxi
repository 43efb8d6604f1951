# The types that every kernel is fused over, and the descriptions they receive.

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from cython cimport floating
from cython.parallel cimport prange
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, fabs, ldexp, sqrt
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

cnp.import_array()

cdef extern from "lanes.h" nogil:
    const bint CHECKED "KZ_BOUNDS_CHECKS"
    const bint HAS_OPENMP "KZ_OPENMP"

cdef extern from "lanes.h" namespace "kz" nogil:
    cdef cppclass One:
        pass
    cdef cppclass Two:
        pass
    cdef cppclass Eight:
        pass
    cdef cppclass Sixteen:
        pass

    cdef cppclass Pack[T, W]:
        int lanes()
        void clear()
        void load(const T*)
        void store(T*)
        Pack[T, W] operator+(Pack[T, W])
        Pack[T, W] operator-(Pack[T, W])
        Pack[T, W] operator*(double)
        Pack[T, W] times(Pack[T, W])
        void spread(const T*)
        void add_product(Pack[T, W], Pack[T, W])
        void subtract_conjugate_product(Pack[T, W], Pack[T, W])
        void clip(const T*, const T*)
        void tally(double*)
        void join(Pack[T, One], Pack[T, One])
        Pack[T, One] lane(int)

    cdef cppclass Strip[T, W]:
        int columns()
        void clear()
        void load(const T*)
        void store(T*)
        Strip[T, W] operator+(Strip[T, W])
        Strip[T, W] operator*(double)
        Strip[T, W] times(Strip[T, W])
        void spread(const T*)
        void add_product(Strip[T, W], Strip[T, W])
        void subtract_conjugate_product(Strip[T, W], Strip[T, W])
        void fill(Pack[T, W])
        Pack[T, W] total()

    cdef cppclass Quad[T, W]:
        void clear()
        void load(const T*)
        void store(T*)
        void spread(const T*)
        void add_product(Quad[T, W], Quad[T, W])
        void subtract_conjugate_product(Quad[T, W], Quad[T, W])
        void fill(Pack[T, W])
        Pack[T, W] total()

    cdef cppclass Duo[T, I]:
        void clear()
        void gather(const T*, const I*, const T*)
        Pack[T, One] total()
        void scatter(const T*, const I*, T*, Pack[T, One])

    cdef cppclass IndexTally[I]:
        int columns()
        void clear()
        void add(const I*, I)
        Py_ssize_t descents()
        bint outside()

    void prefetch(const void*, Py_ssize_t)

ctypedef float complex complex64
ctypedef double complex complex128
ctypedef char Dense  # stands in for the index type of a matrix that has no indices

ctypedef fused scalar:
    float
    double
    complex64
    complex128

ctypedef fused integer:
    int32_t
    int64_t

ctypedef fused index:
    int32_t
    int64_t
    Dense

# Right-hand sides that share one reading of a row.
ctypedef fused width:
    One
    Eight

# Two is for the pair of vectors that ARK keeps side by side.
ctypedef fused any_width:
    One
    Two
    Eight

cdef enum Layout:
    CSR32
    CSR64
    DENSE

cdef struct Block:
    const void* values
    const void* columns
    const void* starts
    Py_ssize_t rows
    Py_ssize_t n
    Py_ssize_t entries
    int dtype
    Layout layout
    bint runs  # whether a row's columns mostly come four or more in succession

# One thread's share of one call: positions first, first + direction, ... before stop.
cdef struct Task:
    Block A
    const Py_ssize_t* order  # the row at each position; NULL for the stored order
    Py_ssize_t first
    Py_ssize_t stop
    Py_ssize_t direction
    Py_ssize_t origin  # position of A's first row if A was fetched for this call, else -1
    Py_ssize_t group
    Py_ssize_t part
    int lanes
    bint fault

# An array of shape (groups, length, lanes). With `copies`, each part after the first
# works on one of its own.
cdef struct Vectors:
    char* data
    char* copies
    Py_ssize_t group_bytes
    Py_ssize_t part_bytes


cdef inline void* share(Vectors vectors, const Task* task) noexcept nogil:
    if vectors.data == NULL:
        return NULL
    if vectors.copies == NULL or task.part == 0:
        return vectors.data + task.group * vectors.group_bytes
    return (
        vectors.copies + (task.part - 1) * vectors.part_bytes + task.group * vectors.group_bytes
    )


# The rows with unit norm, and what they should equal: row i of the system is
# weights[i] * [A[i], damp * e_i] @ x = rhs[i].
cdef struct Equations:
    const double* weights
    Vectors rhs
    double damp
    double* energy  # by column: the sum of the squared residuals that the steps met
    double* visited  # by group: matrix entries read, then other entries updated

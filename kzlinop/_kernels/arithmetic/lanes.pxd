# The value types of lanes.h, and the types that the loops are fused over.

from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t


cdef extern from "lanes.h" namespace "kz" nogil:
    # The C++ compiler chooses the type of value, which spares Cython three quarters of its work.
    ctypedef struct scalar "kz::Scalar":
        pass
    ctypedef double real "kz::Real"
    const bint IS_REAL "kz::is_real"
    const bint IS_SINGLE "kz::is_single"
    const bint TUNED "kz::tuned"
    const bint DENSE_ONLY "kz::dense_only"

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
        real at(int)
        void put(int, real)
        void join(Pack[T, One], Pack[T, One])
        Pack[T, One] lane(int)
        void scatter_eight(const T*, const int32_t*, T*)
        void scatter_eight(const T*, const int64_t*, T*)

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

    cdef cppclass Slice[T]:
        void clear()
        void load(const T*)
        void load_single(const float*)
        void collect(const T*, const uint16_t*)
        void collect(const T*, const uint32_t*)
        void collect(const T*, const int32_t*)
        void collect(const T*, const int64_t*)
        void store(T*)
        void fill(Pack[T, One])
        Pack[T, One] total()
        void distribute(T*, const uint32_t*)
        void distribute(T*, const int32_t*)
        void distribute(T*, const int64_t*)
        void add_at(T*, const uint16_t*)
        void add_at(T*, const uint32_t*)
        Slice[T] operator*(double)
        void add_product(Slice[T], Slice[T])
        void subtract_conjugate_product(Slice[T], Slice[T])

    cdef cppclass Duo[T, I]:
        void clear()
        void gather(const T*, const I*, const T*)
        Pack[T, One] total()
        void scatter(const T*, const I*, T*, Pack[T, One])

    cdef cppclass Wide[T]:
        int columns()
        void clear()
        void load(const T*)
        void store(T*)
        Wide[T] operator*(double)
        void scale(const double*)
        void scale_at(const double*, const int32_t*)
        void scale_at(const double*, const int64_t*)
        void copy_columns(int32_t*, const int32_t*)
        void copy_columns(int64_t*, const int64_t*)
        void take(Wide[T], bint)
        void merge(double*, bint)
        void scale_one(T*, const T*, double, double)
        void merge_one(double*, const T*, double, double, bint)

    cdef cppclass IndexTally[I]:
        int columns()
        void clear()
        void add(const I*, I)
        Py_ssize_t descents()
        bint outside()

    void prefetch(const void*, Py_ssize_t)

    # Each takes a function and then its arguments.
    void flattened "KZ_FLATTENED"(...)
    void out_of_line(...)

ctypedef char Dense  # stands in for the index type of a matrix that has no indices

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

# The forms of a chunk of packed entries, and the value types of chunks.h.

from libc.stdint cimport uint16_t, uint32_t

from ..packed_jobs cimport CHUNK
from .lanes cimport Pack, Strip


cdef extern from "chunks.h" namespace "kz" nogil:
    cdef cppclass Places:
        void read(const uint16_t*)
        void read(const uint32_t*)

    cdef cppclass Octet[W]:
        void collect(const double*, Places)
        void distribute(double*, Places)
        void spread(const float*)
        void spread(const double*)
        void fill(Pack[double, W])
        void assign(Octet[W])
        void clip(Octet[W], Octet[W])
        Strip[double, W] dot(Octet[W])
        void subtract_from(double*, const uint16_t*, Strip[double, W])
        void subtract_from(double*, const uint32_t*, Strip[double, W])
        void subtract(Octet[W], Strip[double, W])

    const double ZERO_OR_ONE[2]

    void count_up(uint32_t*, uint32_t, uint32_t)
    void convert_eight(...)  # (out, in)

cdef struct SingleNarrow:
    float values[CHUNK]
    uint16_t columns[CHUNK]

cdef struct SingleWide:
    float values[CHUNK]
    uint32_t columns[CHUNK]

cdef struct DoubleNarrow:
    double values[CHUNK]
    uint16_t columns[CHUNK]

cdef struct DoubleWide:
    double values[CHUNK]
    uint32_t columns[CHUNK]

ctypedef fused chunk:
    SingleNarrow
    SingleWide
    DoubleNarrow
    DoubleWide

# Vector updates with a real coefficient for each column. A vector is read as plain
# reals, in which the columns repeat every 1, 2, 8 or 16, so one loop serves all types.

from ..jobs cimport ADD, MEASURE, MIX, TURN, TURN_AND_COPY, Update
from .lanes cimport IS_REAL, Pack, Sixteen, real

cdef enum:
    SUM_LENGTH = 4096  # terms summed in the vector's own type: a long float32 sum stops growing


cdef inline void update(
    Update kind, void* u_data, void* v_data, void* w_data, Py_ssize_t length,
    const double* a, const double* b, double* sums, int lanes,
) noexcept nogil:
    cdef real* u = <real*>u_data
    cdef real* v = <real*>v_data
    cdef real* w = <real*>w_data
    cdef int period = lanes if IS_REAL else 2 * lanes
    cdef Py_ssize_t count = length * period
    cdef real[16] a_pattern, b_pattern, squares
    cdef real gap
    cdef double[16] totals
    cdef Pack[real, Sixteen] a_pack, b_pack, u_pack, v_pack, w_pack, total
    cdef Py_ssize_t stop, j, k = 0
    cdef int shift = period != lanes
    for j in range(16):
        a_pattern[j] = 0 if kind == MEASURE else a[(j & (period - 1)) >> shift]
        b_pattern[j] = b[(j & (period - 1)) >> shift] if kind >= MIX else 0
        totals[j] = 0
    a_pack.load(a_pattern)
    b_pack.load(b_pattern)
    while k + 16 <= count:
        stop = min(k + SUM_LENGTH, count) - 15
        total.clear()
        if kind == MEASURE:
            while k < stop:
                u_pack.load(u + k)
                total = total + u_pack.times(u_pack)
                k += 16
        elif kind == ADD:
            while k < stop:
                u_pack.load(u + k)
                v_pack.load(v + k)
                u_pack = u_pack + v_pack.times(a_pack)
                u_pack.store(u + k)
                total = total + u_pack.times(u_pack)
                k += 16
        elif kind == MIX:
            while k < stop:
                u_pack.load(u + k)
                v_pack.load(v + k)
                w_pack = u_pack - v_pack
                (u_pack + w_pack.times(a_pack)).store(u + k)
                (v_pack + w_pack.times(b_pack)).store(v + k)
                k += 16
        else:
            while k < stop:
                u_pack.load(u + k)
                v_pack.load(v + k)
                w_pack.load(w + k)
                (u_pack + v_pack.times(a_pack)).store(u + k)
                v_pack = w_pack + v_pack.times(b_pack)
                v_pack.store(v + k)
                if kind == TURN_AND_COPY:
                    v_pack.store(w + k)
                k += 16
        total.store(squares)
        for j in range(16):
            totals[j] += squares[j]
    for j in range(count - k):
        if kind == MIX:
            gap = u[k + j] - v[k + j]
            u[k + j] += a_pattern[j] * gap
            v[k + j] += b_pattern[j] * gap
        elif kind != MEASURE:
            u[k + j] += a_pattern[j] * v[k + j]
        if kind >= TURN:
            v[k + j] = w[k + j] + b_pattern[j] * v[k + j]
        if kind == TURN_AND_COPY:
            w[k + j] = v[k + j]
        totals[j] += <double>u[k + j] * u[k + j]
    for j in range(16):
        sums[(j & (period - 1)) >> shift] += totals[j]

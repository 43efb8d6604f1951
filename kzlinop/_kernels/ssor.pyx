"""CG on `C⁻¹ G C⁻ᴴ`, for `G = I + L + Lᴴ` and `C = I + ωL`.

As `ωG = C + Cᴴ - (2 - ω) I`, the two triangular solves make the product with G too (Eisenstat).
`lower` holds the columns of ωL, each after a diagonal entry that is not read.
"""

include "scalars.pxi"


cdef inline scalar conj(scalar value) noexcept nogil:
    if scalar is double:
        return value
    else:
        return value.conjugate()


cdef inline scalar gather(const Compressed* lower, int64_t j, const scalar* v) noexcept nogil:
    cdef const scalar* values = <const scalar*>lower.values
    cdef const int32_t* rows = lower.indices
    cdef int64_t first = lower.starts[j] + 1, k = lower.starts[j + 1]
    cdef scalar a = 0, b = 0, c = 0, d = 0
    # Backwards like the sweep, so that memory is read in one stream. That saves a sixth.
    while k - 4 >= first:
        k -= 4
        a += conj(values[k + 3]) * v[rows[k + 3]]
        b += conj(values[k + 2]) * v[rows[k + 2]]
        c += conj(values[k + 1]) * v[rows[k + 1]]
        d += conj(values[k]) * v[rows[k]]
    while k > first:
        k -= 1
        a += conj(values[k]) * v[rows[k]]
    return (a + b) + (c + d)


cdef inline void eliminate(const Compressed* lower, int64_t j, scalar* v) noexcept nogil:
    cdef const scalar* values = <const scalar*>lower.values
    cdef const int32_t* rows = lower.indices
    cdef int64_t k = lower.starts[j] + 1, end = lower.starts[j + 1]
    cdef scalar pivot = v[j], a, b, c, d
    while k + 4 <= end:  # the rows differ, so all four can be read before any is written
        a = v[rows[k]] - values[k] * pivot
        b = v[rows[k + 1]] - values[k + 1] * pivot
        c = v[rows[k + 2]] - values[k + 2] * pivot
        d = v[rows[k + 3]] - values[k + 3] * pivot
        v[rows[k]], v[rows[k + 1]], v[rows[k + 2]], v[rows[k + 3]] = a, b, c, d
        k += 4
    while k < end:
        v[rows[k]] -= values[k] * pivot
        k += 1


cdef void substitute(const Compressed* lower, scalar* v) noexcept nogil:
    cdef int64_t j
    for j in range(lower.count):
        eliminate(lower, j, v)


cdef (double, double, double) iterate(
    const Compressed* lower, double omega, double beta, double gamma, scalar* x, scalar* t
) noexcept nogil:
    cdef int64_t j, n = lower.count
    cdef scalar* s = x + n
    cdef scalar* p = s + n
    cdef scalar* u = t + n
    cdef double alpha, curvature = 0, gradient = 0, size = 0
    for j in range(n - 1, -1, -1):
        p[j] = s[j] + beta * p[j]
        t[j] = p[j] - gather(lower, j, t)
        u[j] = p[j] - (2 - omega) * t[j]
    for j in range(n):
        eliminate(lower, j, u)
        u[j] += t[j]
        if scalar is double:
            curvature += p[j] * u[j]
        else:
            curvature += p[j].real * u[j].real + p[j].imag * u[j].imag
    if not curvature > 0:
        return 0, gamma, 0
    alpha = gamma / curvature
    for j in range(n):
        x[j] += (omega * alpha) * t[j]
        s[j] -= alpha * u[j]
        gradient += square(s[j])
        size += square(x[j])
    return omega * alpha, gradient, size


def solve_lower(lower, cnp.ndarray v not None):
    """Overwrite v with `C⁻¹ v`."""
    cdef Compressed matrix = compressed(lower)
    cdef void* out = address(v, matrix.dtype, matrix.count, True)
    with nogil:
        if matrix.dtype == cnp.NPY_FLOAT64:
            substitute(&matrix, <double*>out)
        else:
            substitute(&matrix, <double complex*>out)


def take_step(
    lower, double omega, double beta, double gamma, cnp.ndarray state not None,
    cnp.ndarray work not None,
):
    """One iteration on the rows of `state`: x, the gradient s with `|s|² = gamma`, the direction.

    Returns the step length and the new `|s|²` and `|x|²`. Without curvature, x does not move.
    """
    cdef Compressed matrix = compressed(lower)
    cdef void* x = address(state, matrix.dtype, 3 * matrix.count, True)
    cdef void* t = address(work, matrix.dtype, 2 * matrix.count, True)
    cdef (double, double, double) result
    with nogil:
        if matrix.dtype == cnp.NPY_FLOAT64:
            result = iterate(&matrix, omega, beta, gamma, <double*>x, <double*>t)
        else:
            result = iterate(&matrix, omega, beta, gamma, <double complex*>x, <double complex*>t)
    return result

# The coefficients and estimates that row steps share, on packed rows or not.

from libc.math cimport ceil, hypot, pow, sqrt

from .steps cimport DIVERGED, RUNNING, Estimate

# A mixing adds `ahead` times x - anchor to x, and `behind` times that to the anchor.
cdef struct Mixing:
    double push  # gamma - 1
    double ahead
    double behind


cdef inline double step_rate(double lam, double leverage, double rows) noexcept nogil:
    return min(sqrt(lam / leverage) / rows, 1)


cdef inline Mixing block_mixing(
    double lam, double leverage, double rows, Py_ssize_t block
) noexcept nogil:
    cdef double rate = step_rate(lam, leverage, rows)
    cdef double decay = pow((1 - rate) / (1 + rate), rows / ceil(rows / block))
    cdef double push = max(1 / sqrt(lam * leverage) - 1, 0)
    cdef double ahead = push * (1 - decay) / 2
    return Mixing(push, ahead, ahead + (1 - decay))


cdef inline Mixing keeping_v(double push, double new_push) noexcept nogil:
    """Moves the anchor so that v stays where it is when the push changes."""
    return Mixing(new_push, 0, 1 - min(push / new_push, 1) if new_push else 1)


cdef inline void note_pass(Estimate* estimate, double squares, double memory) noexcept nogil:
    estimate.squared_residuals += squares
    estimate.residual = max(sqrt(squares), memory * estimate.residual)
    # The right-hand side has a norm near 1, and no convergent method strays 1e8 times as far.
    estimate.termination = RUNNING if squares < 1e16 else DIVERGED


cdef inline void note_gap(Estimate* estimate, double gap, double least_residual) noexcept nogil:
    estimate.residual = hypot(gap, least_residual)
    estimate.gradient = gap / estimate.residual if gap else 0

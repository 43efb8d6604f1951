# The extreme eigenvalues of CG's Lanczos matrix, estimated in O(1) for each iteration.
#
# That matrix is B.T @ B, for a bidiagonal B with 1 / alpha and beta / alpha as its squared
# entries. Each iteration adds a column to B and to its inverse. Their norms are maximized over
# the plane of the last best vector and the new coordinate (Meurant and Tichy, "Approximating
# the extreme Ritz values and upper bounds for the A-norm of the error in CG", 2019).

from libc.math cimport hypot, sqrt


cdef struct GrowingNorm:
    double squared  # |M z|**2, for the best unit vector z so far
    double last  # z's last entry, in magnitude

cdef struct RitzValues:
    double smallest
    double largest
    GrowingNorm factor
    GrowingNorm inverse
    double quotient  # the last 1 / alpha
    double column  # the squared norm of the inverse's last column
    double overlap  # that column's product with inverse @ z, in magnitude


cdef inline void add_column(GrowingNorm* norm, double squared, double overlap) noexcept nogil:
    """Solve the 2-by-2 problem, given the new column's squared norm and its product with M z."""
    cdef double excess = norm.squared - squared, gap = hypot(excess, 2 * overlap), share = 1
    if excess > 0:
        share = (2 * overlap / gap) * (overlap / (gap + excess))  # the same, without cancelling
    elif gap > 0:
        share = (1 - excess / gap) / 2
    norm.squared += gap * share
    norm.last = sqrt(share)


cdef inline void extend_ritz_values(RitzValues* ritz, double quotient, double beta) noexcept nogil:
    """Take in a step of length 1 / quotient, along a direction that was made with beta."""
    cdef double last, overlap, ratio = beta * ritz.quotient / quotient
    if beta == 0:  # CG starts, or starts again
        ritz.factor = GrowingNorm(quotient, 1)
        ritz.inverse = GrowingNorm(1 / quotient, 1)
        ritz.column = ritz.overlap = 1 / quotient
    else:
        overlap = ritz.quotient * sqrt(beta) * ritz.factor.last
        add_column(&ritz.factor, beta * ritz.quotient + quotient, overlap)
        overlap = sqrt(ratio) * ritz.overlap
        ritz.column = ratio * ritz.column + 1 / quotient
        add_column(&ritz.inverse, ritz.column, overlap)
        last = ritz.inverse.last
        ritz.overlap = sqrt(1 - last * last) * overlap + last * ritz.column
    ritz.quotient = quotient
    ritz.smallest = min(ritz.smallest, 1 / ritz.inverse.squared)
    ritz.largest = max(ritz.largest, ritz.factor.squared)

# The interface between packed.pyx and its arithmetic, as jobs.pxd is for the other kernels.

from libc.stdint cimport int32_t, int64_t, uint32_t

from .jobs cimport Importance

cdef enum:
    CHUNK = 8  # entries
    LINE = 8  # neighbouring columns that stay together: a cache line of x
    LIST_BURST = 32  # chunks that are listed at once, as in `count_up`
    LAG = 2  # turns from sending a message to receiving it, and from measuring a batch to its steps
    LISTS = 4  # batches that a part has in hand: from the one it moves by to the next it measures
    LONGEST_BATCH = 16  # rows

# One part's entries of one row. Zeros in the piece's own first column pad its first chunk.
cdef struct Piece:
    uint32_t start  # in chunks
    uint32_t length  # at least 1

cdef struct Format:
    bint single  # whether values have 32 bits, or 64
    bint narrow  # whether columns have 16 bits, or 32
    bint short_rows  # whether most rows are a single chunk

# Where a line of the caller's x goes.
cdef struct Route:
    uint32_t part
    uint32_t start

# Rows of a CSR matrix, to be packed as diag(row_scales) @ A @ diag(column_scales).
cdef struct PackJob:
    Format format
    const double* values  # from the entry `origin` on, as are the columns
    const int32_t* columns
    int64_t origin
    const int64_t* starts
    const double* row_scales
    const double* column_scales  # or NULL
    const Route* routes  # by line
    const int64_t* rooms  # by row: the first chunk that is set aside for it
    char* chunks
    Piece* pieces  # of shape (parts, m)
    Py_ssize_t m
    Py_ssize_t parts

# A thread's room to sort out one row: `capacity` entries for each part.
cdef struct Trays:
    double* values
    uint32_t* columns
    size_t* ends
    size_t capacity

# The chunks of a batch of rows, in one list, so that a loop over them has no end of a row to
# mispredict.
cdef struct ChunkList:
    uint32_t* items  # a chunk's number * LONGEST_BATCH + the slot of its row in the batch
    size_t size

# Steps on the equations weights[i] * [unit * A[i], damp * e_i] @ x = rhs[i], for the packed A.
cdef struct StepJob:
    Format format
    const char* chunks
    double unit
    const double* weights
    const double* rhs
    double damp
    bint damped
    const double* coupling  # as in `Equations`
    Py_ssize_t rank
    Py_ssize_t width  # of a part's x, before the slack variables
    Py_ssize_t m
    bint bounded  # whether dot products read x clipped
    bint bounds_alike  # whether the first bounds hold for all
    # With `importance`, x holds U[j] and D[j] side by side, and each step adds momentum.
    const Importance* importance
    double alpha
    double decay
    # The steps of this round, and the positions of `order` that may be read ahead.
    const Py_ssize_t* order
    Py_ssize_t steps
    Py_ssize_t readable
    Py_ssize_t batch

# What one thread works on. It has its own columns of x, and then a copy of the slack variables
# and the coupling's, which all parts change alike.
cdef struct Part:
    const Piece* pieces
    double* x
    const double* lower
    const double* upper
    void* kept  # room for the x of the longest row
    ChunkList lists[LISTS]
    double c  # as in `Schedule`
    double e
    double squares  # of the residuals that the steps met
    double size  # the squared norm of its columns of x
    Py_ssize_t entries  # read so far

cdef struct PackedTable:
    void (*pack)(const PackJob*, Py_ssize_t first, Py_ssize_t stop, const Trays*) noexcept nogil
    # One step after another, for a single part.
    void (*sweep)(const StepJob*, Part*) noexcept nogil
    # Turns come in order, from 0. Each finds the part's share of one batch's dot products, and
    # makes the steps of an earlier batch if its whole dot products are given.
    void (*take_turn)(
        const StepJob*, Part*, Py_ssize_t turn, const double* whole_dots, double* dots
    ) noexcept nogil

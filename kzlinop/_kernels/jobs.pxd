# The interface between the bindings and the arithmetic: plain structs that describe a job,
# and the table of functions that carry one out.

from libc.stdint cimport int32_t, int64_t, uint32_t


cdef extern from *:
    const bint CHECKED "KZ_BOUNDS_CHECKS"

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


# A stands for diag(rows) @ A @ diag(columns). Either may be NULL.
cdef struct Scales:
    const double* rows
    const double* columns

# Room for some rows of the scaled matrix, and the task of visiting them there.
cdef struct ChunkJob:
    Scales scales
    void* values
    void* columns
    void* starts
    Py_ssize_t most_rows
    Py_ssize_t most_entries
    Task* visit

cdef enum Finding:
    SOUND
    UNSORTED  # or repeated, within a row
    BAD_INDEX
    BAD_OFFSET

cdef struct ScanJob:
    double* norms  # NULL to check the structure alone
    int64_t* findings  # the worst of each part; NULL if the structure is known to be sound

cdef struct ColumnJob:
    Scales scales
    double* totals
    bint largest

cdef struct ProductJob:
    Vectors x
    Vectors q
    Vectors t
    Vectors rhs
    const double* weights  # NULL if every row has the same `weight`
    double weight

cdef enum:
    SLICE_ROWS = 8  # two registers of sums hide the latency of an addition

# A task's positions are slices. Of its block, only `n` and `entries` are set.
cdef struct SliceJob:
    const void* values
    const void* columns
    const int64_t* starts
    const uint32_t* rows
    bint narrow  # whether the columns have 16 bits, or 32
    bint single  # whether float64 values are stored as float32
    Vectors x
    Vectors q
    Vectors t

# In a slice of consecutive rows, lane k has `values[8 * block + k]` in column `first + k`.
cdef struct Diagonal:
    int32_t first
    int32_t block

cdef struct DiagonalJob:
    const void* values
    const Diagonal* diagonals
    const int64_t* starts
    double weight
    Vectors x
    Vectors q

# The rows with unit norm, and what they should equal: row i of the system is
# weights[i] * [A[i], damp * e_i] @ x = rhs[i].
cdef struct Equations:
    const double* weights
    Vectors rhs
    double damp
    double* squares  # by column: the sum of the squared residuals that the steps met
    double* visited  # by group: matrix entries read, then other entries updated
    # From `tail` on, x has `rank` further entries. Row i reads them by coupling[i, 0], and moves
    # them by coupling[i, 1], which adds a term of that rank to the rows' Gram matrix.
    const void* coupling
    Py_ssize_t tail
    Py_ssize_t rank

cdef struct SweepJob:
    Equations system
    Vectors x
    Vectors record  # receives each step
    Vectors lower
    Vectors upper
    double relax
    bint bounds_alike  # whether every unknown has the same lower and upper
    bint clips_on_reading  # whether x is kept unclipped, and each dot product clips it
    bint by_position  # whether weights, rhs and record follow the order, not the rows

cdef struct SelectiveJob:
    Equations system
    Vectors x
    Vectors lower
    Vectors upper
    const unsigned char* one_sided  # by row: whether it is an inequality; NULL if none is
    const double* reach  # by group: the squared distance beyond which a row is skipped
    double* squared_distances  # of shape (groups, m), as each row's visit found it; or NULL
    Py_ssize_t m
    Py_ssize_t sample  # rows that compete for one step
    double relax
    double one_sided_relax

# ARK's coefficients, as momentum.pxd names them.
cdef struct Schedule:
    double m
    double lam
    double gamma
    double alpha
    double decay  # beta * (1 - alpha)
    double c
    double e
    bint settled  # gamma has reached its limit, so the coefficients are constant

# What a row has of its own under importance sampling.
cdef struct Importance:
    double gamma
    double emphasis  # the factor on its residual in `squares`

cdef struct MomentumJob:
    Equations system
    Vectors U
    Vectors D  # absent where U[j] and D[j] lie side by side in U
    Py_ssize_t length
    Schedule* schedules  # one for each group
    const Importance* importance  # by row; NULL if all rows are alike

cdef struct Cycle:
    Py_ssize_t steps
    Py_ssize_t filled

cdef struct CachedJob:
    MomentumJob base
    Vectors z
    Vectors w
    Vectors slot_of  # column -> its place in the caches, or -1
    Vectors column_of  # and back
    Vectors slots  # the places of the current row's columns
    Cycle* cycles  # one for each group
    Py_ssize_t cycle_length

# Vector updates, with a real a and b for each lane.
cdef enum Update:
    MEASURE  # sums += |u|**2
    ADD  # u += a * v;  sums += |u|**2
    MIX  # u, v = u + a * (u - v), v + b * (u - v)
    TURN  # u += a * v;  v = w + b * v
    TURN_AND_COPY  # the same, and then w = v

# The arithmetic for one type of value and one instruction set. It checks nothing.
cdef struct Table:
    void (*scan)(ScanJob*, Task*) noexcept nogil
    void (*measure_columns)(ColumnJob*, Task*) noexcept nogil
    void (*scale_chunk)(ChunkJob*, Task*) noexcept nogil
    void (*multiply)(ProductJob*, Task*) noexcept nogil
    void (*multiply_slices)(SliceJob*, Task*) noexcept nogil
    void (*multiply_diagonals)(DiagonalJob*, Task*) noexcept nogil
    void (*sweep)(SweepJob*, Task*) noexcept nogil
    void (*sweep_selected)(SelectiveJob*, Task*) noexcept nogil
    void (*accelerate)(MomentumJob*, Task*) noexcept nogil
    void (*accelerate_cached)(CachedJob*, Task*) noexcept nogil
    double (*norm)(const void* v, Py_ssize_t length) noexcept nogil
    void (*scale_vector)(
        void* out, const double* factors, const void* v, Py_ssize_t length, int lanes
    ) noexcept nogil
    void (*update)(
        Update kind, void* u, void* v, void* w, Py_ssize_t length,
        const double* a, const double* b, double* sums, int lanes,
    ) noexcept nogil

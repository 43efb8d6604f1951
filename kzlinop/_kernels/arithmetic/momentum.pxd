# Accelerated Kaczmarz (Algorithm 2) at the cost of each row's nonzeros.
#
# The paper's vectors are kept as x = U + e*D and v - x = c*D (Lee and Sidford's idea),
# so mixing x and v changes only the scalars c and e:
#
#     e += alpha * c;  c *= beta * (1 - alpha)
#     s = w[i] * (w[i] * (A[i] @ (U + e * D)) - rhs[i]);  t = (gamma - 1) * s / c
#     D -= t * A[i].conj();  U -= (s - e * t) * A[i].conj()
#
# Under importance sampling each row has a gamma of its own.

from libc.math cimport sqrt

from ..jobs cimport Importance, MomentumJob, Schedule, Task, share
from .dense cimport Pair, correct_second, finish_pairs, start_pair
from .lanes cimport (
    TUNED, Dense, One, Pack, Strip, Two, index, out_of_line, prefetch, scalar, width,
)
from .row cimport (
    Span, block_row, dot, far_apart, following, gather, lean_loops, lines_to_prefetch, locate,
    prefetch_rows, row_at, scatter, subtract, subtract_and_prefetch,
)

# Below this c, D is rescaled, so that it cannot overflow.
cdef extern from *:
    """
    #define KZ_FOLD_BELOW 1e-3
    """
    const double FOLD_BELOW "KZ_FOLD_BELOW"


cdef inline void advance_schedule(Schedule* at) noexcept nogil:
    cdef double half, gamma, m = at.m, lam = at.lam
    if not at.settled:
        half = (1 - lam * at.gamma * at.gamma) * (0.5 / m)
        gamma = half + sqrt(half * half + at.gamma * at.gamma)
        at.settled = gamma <= at.gamma
        at.gamma = gamma
        at.alpha = (m - gamma * lam) / (gamma * (m * m - lam)) if m * m > lam else 1
        at.decay = (1 - gamma * (lam / m)) * (1 - at.alpha)
    at.e += at.alpha * at.c
    at.c *= at.decay


cdef inline void fold(
    scalar* U, scalar* D, Py_ssize_t count, Py_ssize_t stride, double shift, double c
) noexcept nogil:
    # U += shift * D;  D *= c
    cdef Strip[scalar, One] us, ds
    cdef Pack[scalar, One] u, d
    cdef Py_ssize_t k = 0
    while stride == 1 and k + us.columns() <= count:
        us.load(U + k)
        ds.load(D + k)
        (us + ds * shift).store(U + k)
        (ds * c).store(D + k)
        k += us.columns()
    while k < count:
        u.load(U + k * stride)
        d.load(D + k * stride)
        (u + d * shift).store(U + k * stride)
        (d * c).store(D + k * stride)
        k += 1


cdef inline void accelerate_rows(
    const MomentumJob* job, Task* shared, index* _index, width* _width,
    bint plain, bint far,
) noexcept nogil:
    cdef Task task = shared[0]
    cdef Schedule at = job.schedules[task.group]
    cdef Pack[scalar, width] u, d, s, other, squares
    cdef Pack[scalar, Two] both
    cdef bint paired = index is Dense and TUNED
    cdef Pair pair
    cdef Pack[scalar, width] us[2]
    cdef Pack[scalar, width] ds[2]
    cdef scalar overlap
    cdef int half = 0
    cdef Py_ssize_t lanes = s.lanes()
    cdef Py_ssize_t stride = 2 if width is One and index is not Dense else 1
    cdef scalar* U = <scalar*>share(job.U, &task)
    cdef scalar* D = U + 1 if stride == 2 else <scalar*>share(job.D, &task)
    cdef const scalar* rhs = <const scalar*>share(job.system.rhs, &task)
    cdef const double* weights = job.system.weights
    cdef double damp = 0 if plain else job.system.damp, w = 0, push, shift
    cdef const Importance* importance = job.importance
    cdef Py_ssize_t k, rank = 0 if plain else job.system.rank
    cdef Py_ssize_t tail = job.system.tail * lanes * stride
    cdef const scalar* coupling
    cdef Span ahead = Span(0, 0)
    cdef const scalar* a
    cdef const index* cols
    cdef Py_ssize_t i, count, later, slack, position, entries = 0, folds = 0
    cdef Py_ssize_t lines = lines_to_prefetch(&task, sizeof(scalar))

    task.direction = 1
    if plain:
        task.origin = -1
        at.settled = True
        importance = NULL
    squares.clear()
    us[0] = us[1] = ds[0] = ds[1] = squares
    pair.rows[0] = pair.rows[1] = NULL
    for position in range(task.first, task.stop):
        if far:
            later = prefetch_rows(&task, position, lines, _index)
            prefetch(weights, later * sizeof(double))
            prefetch(rhs, later * lanes * sizeof(scalar))
            if damp != 0:
                prefetch(U, (task.A.n + later) * lanes * stride * sizeof(scalar))
                prefetch(D, (task.A.n + later) * lanes * stride * sizeof(scalar))
            if importance != NULL:
                prefetch(importance, later * sizeof(Importance))
            if rank:
                prefetch(job.system.coupling, later * 2 * rank * sizeof(scalar))
            ahead = following(&task, position, _index)
        i = row_at(&task, position)
        count = locate(&task, block_row(&task, position), &a, &cols)
        if paired:
            if half == 0:
                start_pair[width](&pair, &task, position, &overlap, us, U, ds, D, True)
            else:
                correct_second[width](us, &pair, count, &overlap, w, weights[i])
                correct_second[width](ds, &pair, count, &overlap, w, weights[i])
            u = us[half]
            d = ds[half]
        elif width is One and index is not Dense:
            dot[Two, index](&both, a, cols, count, U, task.A.runs)
            u = both.lane(0)
            d = both.lane(1)
        else:
            dot[width, index](&u, a, cols, count, U, task.A.runs)
            dot[width, index](&d, a, cols, count, D, task.A.runs)
        coupling = <const scalar*>job.system.coupling + 2 * rank * i
        for k in range(rank):
            gather[width](&u, coupling + k, U + tail, k * stride)
            gather[width](&d, coupling + k, D + tail, k * stride)
        slack = (task.A.n + i) * lanes * stride
        if damp != 0:
            other.load(U + slack)
            u = u + other * damp
            other.load(D + slack)
            d = d + other * damp

        advance_schedule(&at)
        w = weights[i]
        other.load(rhs + i * lanes)
        s = (u + d * at.e) * w - other
        other = s
        if importance != NULL:
            at.gamma = importance[i].gamma
            other = s * importance[i].emphasis
        squares = squares + other.times(other)
        if at.c < FOLD_BELOW:
            # With e = -1/2, U is the midpoint of x and v, and U + e*D does not cancel.
            shift = at.e + at.c / 2
            out_of_line(fold, U, D, job.length * lanes, stride, shift, at.c)
            if paired:  # the other row's dot products, or steps, fold likewise
                us[half ^ 1] = us[half ^ 1] + ds[half ^ 1] * shift
                ds[half ^ 1] = ds[half ^ 1] * at.c
            at.c = 1
            at.e = -0.5
            folds += 1
        push = (at.gamma - 1) / at.c
        d = s * (w * push)
        u = s * (w * (1 - at.e * push))

        if damp != 0:
            other.load(U + slack)
            (other - u * damp).store(U + slack)
            other.load(D + slack)
            (other - d * damp).store(D + slack)
        for k in range(rank):
            scatter[width](&u, coupling + rank + k, U + tail, k * stride)
            scatter[width](&d, coupling + rank + k, D + tail, k * stride)
        if paired:
            us[half] = u
            ds[half] = d
            half ^= 1
        elif width is One and index is not Dense:
            both.join(u, d)
            subtract_and_prefetch[Two, index](&both, a, cols, count, U, &task, ahead)
        else:
            subtract_and_prefetch[width, index](&u, a, cols, count, U, &task, ahead)
            subtract[width, index](&d, a, cols, count, D, task.A.runs)
        entries += count
    if paired:
        finish_pairs[width](&pair, &task, us, U)
        finish_pairs[width](&pair, &task, ds, D)

    job.schedules[task.group] = at
    squares.tally(job.system.squares + task.group * lanes)
    job.system.visited[2 * task.group] += entries
    job.system.visited[2 * task.group + 1] += folds * job.length
    shared.fault = task.fault


cdef inline void accelerate(
    const MomentumJob* job, Task* task, index* _index, width* _width
) noexcept nogil:
    # As in `sweep`, constant arguments make a lean copy of the loop for the common case.
    cdef bint far = far_apart(task, sizeof(scalar))
    if lean_loops(_index, _width):
        if task.origin < 0 and job.system.damp == 0 and job.schedules[task.group].settled:
            accelerate_rows(job, task, _index, _width, True, far)
            return
    accelerate_rows(job, task, _index, _width, False, far)

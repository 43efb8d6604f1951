"""Keeps threads from costing time when other programs have the cores.

Threads that work together all wait for the one that has no core. So the process keeps an account
of the time that its threads have saved and lost. While that is overdrawn, the calling thread does
all the work. A clock thus decides which thread runs a task, and never what is computed.
"""

from libc.stdint cimport int64_t

from .cpu cimport TaskFunction, run_tasks, seconds


cdef extern from * nogil:
    """
    #define kz_read(number) __atomic_load_n(number, __ATOMIC_RELAXED)
    #define kz_write(number, value) __atomic_store_n(number, value, __ATOMIC_RELAXED)
    #define kz_add(number, value) __atomic_fetch_add(number, value, __ATOMIC_RELAXED)
    """
    int64_t read "kz_read"(const int64_t*)
    void write "kz_write"(int64_t*, int64_t)
    void add "kz_add"(int64_t*, int64_t)

# Threads may lose this share of all time, and run up to this many seconds of credit.
cdef double ALLOWED_LOSS = 0.02, MOST_CREDIT = 0.008
# One stall counts for no more than this, as the process may merely have been suspended.
cdef double LARGEST_LOSS = 0.006

cdef struct Timed:
    TaskFunction function
    void* context
    int64_t nanoseconds

# When threads may run again, in microseconds of `seconds`. A time that is long past is a credit.
cdef int64_t resume


def forget_losses():
    """Let threads run again at once. For tests and benchmarks."""
    write(&resume, -(<int64_t>1 << 60))


forget_losses()


cdef bint cores_seem_free() noexcept nogil:
    return seconds() * 1e6 >= read(&resume)


cdef void book(double saved) noexcept nogil:
    """Note the seconds that threads have saved, or lost. A race here loses one note at worst."""
    cdef double when = max(read(&resume) * 1e-6, seconds() - MOST_CREDIT / ALLOWED_LOSS)
    write(&resume, <int64_t>((when - max(saved, -LARGEST_LOSS) / ALLOWED_LOSS) * 1e6))


cdef void run_timed(void* timed, Py_ssize_t task) noexcept nogil:
    cdef double began = seconds()
    (<Timed*>timed).function((<Timed*>timed).context, task)
    add(&(<Timed*>timed).nanoseconds, <int64_t>((seconds() - began) * 1e9))


cdef void share_out(
    TaskFunction function, void* context, Py_ssize_t count, int threads
) noexcept nogil:
    """As `run_tasks`, for tasks that do not wait for each other."""
    cdef Timed timed = Timed(function, context, 0)
    cdef Py_ssize_t task
    cdef double began
    if threads > 1 and cores_seem_free():
        began = seconds()
        run_tasks(run_timed, &timed, count, threads)
        book(timed.nanoseconds * 1e-9 - (seconds() - began))
    else:
        for task in range(count):
            function(context, task)

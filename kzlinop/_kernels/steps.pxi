# Steps: the pieces of an iteration, bound to their arrays once and then run without
# the GIL. A gauge tells a run of iterations when the driver wants to look.

cdef extern from *:
    """
    #include <atomic>
    static std::atomic<bool> kz_threads_started{false}, kz_threads_lost{false};
    static inline bool kz_may_use_threads() {
        if (kz_threads_lost) return false;
        kz_threads_started = true;
        return true;
    }
    static inline void kz_after_fork() { kz_threads_lost = kz_threads_started.load(); }
    """
    bint may_use_threads "kz_may_use_threads"() noexcept nogil
    void kz_after_fork() noexcept nogil


def after_fork():
    """Give up threads in a forked child, where libgomp would wait for dead ones."""
    kz_after_fork()


cpdef enum Ending:
    RUNNING  # no reason to stop
    EXHAUSTED  # the recurrence has nothing left but rounding error
    ORTHOGONAL  # the residual is orthogonal to the range of the matrix
    DIVERGED

cdef struct Dial:
    double residual
    double optimality
    double energy  # the sum of residual**2 since it was last drained
    double residual_alarm
    double optimality_alarm
    Ending ending
    bint armed


cdef class Gauge:
    """A method's own estimates for each column, and the levels that call the driver."""

    cdef cnp.ndarray store
    cdef Dial* dials
    cdef Py_ssize_t size

    def __init__(self, Batch batch not None):
        self.size = batch.groups * batch.lanes
        self.store = new_zeros(self.size * sizeof(Dial), cnp.NPY_UINT8)
        self.dials = <Dial*>cnp.PyArray_DATA(self.store)

    cdef Dial* dial(self, Py_ssize_t column) except NULL:
        if not 0 <= column < self.size:
            raise IndexError(column)
        return self.dials + column

    cdef bint rings(self, Py_ssize_t column) noexcept nogil:
        cdef const Dial* dial = self.dials + column
        return dial.armed and (
            dial.ending != RUNNING
            or dial.residual <= dial.residual_alarm
            or dial.optimality < dial.optimality_alarm
        )

    def arm(self, Py_ssize_t column, double residual, double optimality):
        cdef Dial* dial = self.dial(column)
        dial.residual_alarm, dial.optimality_alarm, dial.armed = residual, optimality, True

    def disarm(self, Py_ssize_t column):
        self.dial(column).armed = False

    def reset(self, Py_ssize_t column, double residual):
        cdef Dial* dial = self.dial(column)
        dial.residual, dial.optimality, dial.ending = residual, INFINITY, RUNNING

    def read(self, Py_ssize_t column):
        cdef const Dial* dial = self.dial(column)
        return dial.residual, dial.optimality, <int>dial.ending

    def alarms(self, Py_ssize_t column):
        cdef const Dial* dial = self.dial(column)
        return dial.residual_alarm, dial.optimality_alarm

    def armed(self):
        return [column for column in range(self.size) if self.dials[column].armed]

    def ringing(self):
        return [column for column in range(self.size) if self.rings(column)]

    def drain(self):
        """Each armed column's summed energy since the last call."""
        energies = {column: self.dials[column].energy for column in self.armed()}
        for column in range(self.size):
            self.dials[column].energy = 0
        return energies


cdef class Step:
    cdef int run(self) except -1 nogil:
        return 0

    def __call__(self):
        with nogil:
            self.run()

    def repeat(self, Py_ssize_t limit, Gauge gauge not None):
        """Run until the gauge rings, at most `limit` times; return the count."""
        cdef Py_ssize_t column, done = 0
        cdef bint ringing = False
        with nogil:
            while done < limit and not ringing:
                self.run()
                done += 1
                for column in range(gauge.size):
                    ringing |= gauge.rings(column)
        return done


cdef class Call(Step):
    """A step written in Python."""

    cdef object function

    def __init__(self, function):
        self.function = function

    cdef int run(self) except -1 nogil:
        with gil:
            self.function()
        return 0


cdef class Chain(Step):
    cdef Step first, second

    def __init__(self, Step first not None, Step second not None):
        self.first, self.second = first, second

    cdef int run(self) except -1 nogil:
        self.first.run()
        return self.second.run()


cdef class Tasks(Step):
    """A step made of tasks that may run at the same time."""

    cdef readonly Batch batch

    cdef void perform(self, Py_ssize_t task) noexcept nogil:
        pass

    cdef void perform_all(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t task
        cdef int threads = min(count, self.batch.threads)
        if threads > 1 and may_use_threads():
            for task in prange(count, num_threads=threads, schedule="static"):
                self.perform(task)
        else:
            for task in range(count):
                self.perform(task)

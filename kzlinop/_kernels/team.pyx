"""Threads that exchange a few numbers every microsecond, and that carry on alone when they cannot.

Such an exchange must spin, and a thread that spins while its partner has no core only delays it.
So a thread that has waited too long disbands the team, and the calling thread finishes all parts.
The time lost goes to the account in cores.pyx. None of this changes what is computed.
"""

from libc.stdint cimport int64_t

from .cores cimport book, cores_seem_free
from .cpu cimport run_tasks, seconds
from .packed_jobs cimport LAG
from .steps cimport Step

from .cpu import OPENMP


cdef extern from * nogil:
    """
    #define kz_peek(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
    #define kz_raise(flag, value) __atomic_store_n(flag, value, __ATOMIC_RELEASE)
    #if defined(__x86_64__)
    #define kz_relax() __asm__ volatile("pause")
    #define kz_claim(line) __asm__ volatile("prefetchw (%0)" : : "r"(line))
    #elif defined(__aarch64__)
    #define kz_relax() __asm__ volatile("yield")
    #define kz_claim(line) __builtin_prefetch(line, 1)
    #else
    #define kz_relax() ((void)0)
    #define kz_claim(line) __builtin_prefetch(line, 1)
    #endif

    #define KZ_PATIENCE 3e-4
    """
    int64_t peek "kz_peek"(const int64_t*)
    void publish "kz_raise"(int64_t*, int64_t)
    void relax "kz_relax"()
    void claim "kz_claim"(const void*)
    void prefetch "__builtin_prefetch"(const void*)
    # Seconds to wait: longer than an interrupt or the waking of a thread, and far shorter than a
    # slice of the scheduler.
    const double PATIENCE "KZ_PATIENCE"

cdef enum:
    LINE = 64
    LONGEST_MESSAGE = 32  # doubles
    BOX = 384  # bytes for a turn's number and its message, in pairs of lines as CPUs fetch them
    BOXES = 8  # for each part; it is never more than LAG turns ahead of another
    SPINS = 16  # between two looks at the clock


cdef inline Progress* progress(Team team, Py_ssize_t part) noexcept nogil:
    return <Progress*>(team.mail + (part * (BOXES + 1) + BOXES) * BOX)


cdef inline char* box(Team team, Py_ssize_t part, Py_ssize_t turn) noexcept nogil:
    """The number of the turn that last used it, and then that turn's message."""
    return team.mail + (part * (BOXES + 1) + (turn & (BOXES - 1))) * BOX


cdef inline bint gather(Team team, Py_ssize_t turn, double* totals, double* waited) noexcept nogil:
    """Sum the messages of a turn, in the order of the parts. False if the team disbands."""
    cdef Py_ssize_t part, k, spins = 0
    cdef const char* letter
    cdef double began = 0
    for part in range(team.parts):
        letter = box(team, part, turn)
        while peek(<const int64_t*>letter) != team.played + turn + 1:
            relax()
            spins += 1
            if spins == SPINS:
                began = seconds()
            elif spins % SPINS == 0 and (peek(team.disbanded) or seconds() - began > PATIENCE):
                publish(team.disbanded, True)
                waited[0] += seconds() - began
                return False
        for k in range(team.message_length):
            totals[k] = (totals[k] if part else 0) + (<const double*>letter)[1 + k]
    if spins >= SPINS:
        waited[0] += seconds() - began
    return True


cdef inline void fetch_boxes(
    Team team, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t turn
) noexcept nogil:
    """Ask for the boxes that the thread of these parts will use in its next turn."""
    cdef Py_ssize_t part, line
    for line in range(team.message_length * sizeof(double) // LINE + 1):
        for part in range(team.parts):
            if first <= part < stop:
                claim(box(team, part, turn + 1) + line * LINE)
            else:
                prefetch(box(team, part, turn + 1 - LAG) + line * LINE)


cdef void take_turns(Team team, Py_ssize_t thread) noexcept nogil:
    """Go on from wherever this thread's parts are, until they end or the team disbands."""
    cdef Py_ssize_t first = team.parts * thread // team.playing
    cdef Py_ssize_t stop = team.parts * (thread + 1) // team.playing
    cdef Py_ssize_t part, turn = team.turns
    cdef double[LONGEST_MESSAGE] totals
    cdef double waited = 0, began = seconds()
    cdef char* letter
    for part in range(first, stop):
        turn = min(turn, progress(team, part).turns)
    for turn in range(turn, team.turns):
        if turn >= LAG and not gather(team, turn - LAG, totals, &waited):
            break
        if team.playing > 1:
            fetch_boxes(team, first, stop, turn)
        for part in range(first, stop):
            if progress(team, part).turns == turn:
                letter = box(team, part, turn)
                team.take_turn(
                    part, turn, &totals[0] if turn >= LAG else NULL, <double*>letter + 1
                )
                publish(<int64_t*>letter, team.played + turn + 1)
                progress(team, part).turns += 1
    progress(team, thread).busy = seconds() - began - waited


cdef void run_thread(void* team, Py_ssize_t thread) noexcept nogil:
    take_turns(<Team>team, thread)


cdef class Team(Step):
    """In each turn every part sends a message, and gets the sum of all parts' messages of `LAG`
    turns before. That hides the time that messages travel, and the parts' uneven work."""

    cdef int assemble(self, Py_ssize_t parts, int threads) except -1:
        if parts < 1 or threads < 1:
            raise ValueError("a team needs a part and a thread")
        self.parts, self.threads = parts, min(threads, parts) if OPENMP else 1
        self.disbanded = <int64_t*>self.allocate_apart(sizeof(int64_t))
        self.mail = <char*>self.allocate_apart(parts * (BOXES + 1) * BOX)
        return 0

    cdef void take_turn(
        self, Py_ssize_t part, Py_ssize_t turn, const double* totals, double* message
    ) noexcept nogil:
        pass

    cdef void play(self, Py_ssize_t turns, Py_ssize_t message_length) noexcept nogil:
        cdef Py_ssize_t part
        cdef double began, busy
        self.turns, self.message_length = turns, message_length
        self.disbanded[0] = False
        for part in range(self.parts):
            progress(self, part)[0] = Progress(0, 0)
        if self.threads > 1 and cores_seem_free():
            self.playing, began = self.threads, seconds()
            run_tasks(run_thread, <void*>self, self.threads, self.threads)
            # Time without a core counts as work, so the least busy thread is the measure.
            busy = progress(self, 0).busy
            for part in range(1, self.threads):
                busy = min(busy, progress(self, part).busy)
            book(self.threads * busy - (seconds() - began))
            self.shared += progress(self, self.parts - 1).turns
        self.playing = 1
        take_turns(self, 0)  # whatever is left
        self.played += turns

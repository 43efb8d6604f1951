"""Threads that exchange a few numbers every microsecond, and that carry on alone when they cannot.

Such an exchange must spin, and a thread that spins while its partner has no core only delays it.
So a thread that has waited too long disbands the team, and the calling thread finishes all parts.
The process then runs without teams until it has made up for the time lost. A clock thus decides
which thread works on a part, and never what is computed.
"""

from libc.stdint cimport int64_t

from .cpu cimport run_tasks, seconds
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
    #define KZ_MOST_CREDIT 1e-2
    #define KZ_ALLOWED_LOSS 0.02
    """
    int64_t peek "kz_peek"(const int64_t*)
    void publish "kz_raise"(int64_t*, int64_t)
    void relax "kz_relax"()
    void claim "kz_claim"(const void*)
    void prefetch "__builtin_prefetch"(const void*)
    # Seconds to wait: longer than an interrupt or the waking of a thread, and far shorter than a
    # slice of the scheduler.
    const double PATIENCE "KZ_PATIENCE"
    # Seconds that teams may lose before they pause, and the share of all time that they may lose.
    const double MOST_CREDIT "KZ_MOST_CREDIT"
    const double ALLOWED_LOSS "KZ_ALLOWED_LOSS"

cdef enum:
    LINE = 64
    LONGEST_MESSAGE = 32  # doubles
    BOX = 384  # bytes for a turn's number and its message, in pairs of lines as CPUs fetch them
    # No part is more than two turns ahead of another. Further boxes let it claim one in advance.
    BOXES = 8
    CLAIM_LEAD = 2
    SPINS = 16  # between two looks at the clock

# When teams may run again, in microseconds of `seconds`. A time that is long past is a credit.
cdef int64_t resume = 0


cdef bint cores_seem_free() noexcept nogil:
    return seconds() * 1e6 >= peek(&resume)


cdef void book(double saved) noexcept nogil:
    """Note the seconds that a team has saved, or lost. A race here loses one note at worst."""
    cdef double earliest = seconds() - MOST_CREDIT / ALLOWED_LOSS
    cdef double when = max(peek(&resume) * 1e-6, earliest)
    # A process that was suspended has lost more than any team is to blame for.
    publish(&resume, <int64_t>((when - max(saved, -2 * MOST_CREDIT) / ALLOWED_LOSS) * 1e6))


def forget_losses():
    """Let teams run again at once. For tests and benchmarks."""
    publish(&resume, -(1 << 60))


forget_losses()


cdef void take_turns(void* team, Py_ssize_t thread) noexcept nogil:
    (<Team>team).take_turns(thread)


cdef class Team(Step):
    """In each turn every part sends a message, and then receives the sum of all parts' messages
    of the turn before. That lag of a turn hides the time that the messages travel."""

    cdef int assemble(self, Py_ssize_t parts, int threads) except -1:
        if parts < 1 or threads < 1:
            raise ValueError("a team needs a part and a thread")
        self.parts, self.threads = parts, min(threads, parts) if OPENMP else 1
        cdef char* room = <char*>self.allocate(parts * (BOXES + 1) + 2, BOX)
        room += -<size_t>room & (2 * LINE - 1)
        self.disbanded, self.mail = <int64_t*>room, room + BOX
        return 0

    cdef void send(self, Py_ssize_t part, Py_ssize_t turn, double* message) noexcept nogil:
        pass

    cdef void receive(self, Py_ssize_t part, Py_ssize_t turn, const double* totals) noexcept nogil:
        pass

    cdef Progress* progress(self, Py_ssize_t part) noexcept nogil:
        return <Progress*>(self.mail + (part * (BOXES + 1) + BOXES) * BOX)

    cdef int64_t* box(self, Py_ssize_t part, Py_ssize_t turn) noexcept nogil:
        return <int64_t*>(self.mail + (part * (BOXES + 1) + (turn & (BOXES - 1))) * BOX)

    cdef void play(self, Py_ssize_t turns, Py_ssize_t message_length) noexcept nogil:
        cdef Py_ssize_t part
        cdef double began, busy
        self.turns, self.message_length = turns, message_length
        self.disbanded[0] = False
        for part in range(self.parts):
            self.progress(part)[0] = Progress(0, 0, 0)
        if self.threads > 1 and cores_seem_free():
            self.playing, began = self.threads, seconds()
            run_tasks(take_turns, <void*>self, self.threads, self.threads)
            # Time without a core counts as work, so the least busy thread is the measure.
            busy = self.progress(0).busy
            for part in range(1, self.threads):
                busy = min(busy, self.progress(part).busy)
            book(self.threads * busy - (seconds() - began))
        self.playing = 1
        self.take_turns(0)  # whatever is left
        self.played += turns

    cdef void take_turns(self, Py_ssize_t thread) noexcept nogil:
        """Go on from wherever this thread's parts are, until they end or the team disbands."""
        cdef Py_ssize_t first = self.parts * thread // self.playing
        cdef Py_ssize_t stop = self.parts * (thread + 1) // self.playing
        cdef Py_ssize_t part, line, turn = self.turns
        cdef Py_ssize_t lines = (self.message_length + 1) * sizeof(double) // LINE + 1
        cdef double[LONGEST_MESSAGE] totals
        cdef double waited = 0, began = seconds()
        cdef Progress* at
        for part in range(first, stop):
            turn = min(turn, self.progress(part).received)
        for turn in range(turn, self.turns + 1):
            if self.playing > 1:
                for line in range(lines):
                    for part in range(self.parts):
                        if first <= part < stop:
                            claim(<char*>Team.box(self, part, turn + CLAIM_LEAD) + line * LINE)
                        else:
                            prefetch(<char*>Team.box(self, part, turn - 1) + line * LINE)
            for part in range(first, stop):
                at = Team.progress(self, part)
                if at.sent == turn < self.turns:
                    self.send(part, turn, <double*>Team.box(self, part, turn) + 1)
                    publish(Team.box(self, part, turn), self.played + turn + 1)
                    at.sent += 1
            for part in range(first, stop):
                if Team.progress(self, part).received < turn:
                    break
            else:
                continue
            if not Team.gather(self, turn - 1, totals, &waited):
                break
            for part in range(first, stop):
                at = Team.progress(self, part)
                if at.received < turn:
                    self.receive(part, turn - 1, totals)
                    at.received += 1
        self.progress(thread).busy = seconds() - began - waited

    cdef bint gather(self, Py_ssize_t turn, double* totals, double* waited) noexcept nogil:
        """Sum the messages of a turn, in the order of the parts. False if the team disbands."""
        cdef Py_ssize_t part, k, spins = 0
        cdef const int64_t* box
        cdef double began = 0
        for k in range(self.message_length):
            totals[k] = 0
        for part in range(self.parts):
            box = Team.box(self, part, turn)
            while peek(box) != self.played + turn + 1:
                relax()
                spins += 1
                if spins == SPINS:
                    began = seconds()
                elif spins % SPINS == 0 and (peek(self.disbanded) or seconds() - began > PATIENCE):
                    publish(self.disbanded, True)
                    waited[0] += seconds() - began
                    return False
            for k in range(self.message_length):
                totals[k] += (<const double*>box)[1 + k]
        if spins >= SPINS:
            waited[0] += seconds() - began
        return True

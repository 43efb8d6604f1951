"""What the machine offers: vector instructions, CPUs and threads. The only user of OpenMP."""

from cython.parallel cimport parallel, prange

import os
import re


cdef extern from * nogil:
    """
    /* The widest vectors that both the CPU and the system support, in bytes. It does not use
       __builtin_cpu_supports, which needs a library that clang-cl does not link. */
    #if defined(__x86_64__)
    #include <cpuid.h>
    #define KZ_ALL(bits, wanted) (((bits) & (wanted)) == (wanted))
    static int kz_vector_bytes(void) {
        unsigned a, b, c, d, saved;
        if (!__get_cpuid(1, &a, &b, &c, &d)) return 16;
        if (!KZ_ALL(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 16;
        /* The registers that the system saves: bits 1 and 2 for AVX, and 5 to 7 for AVX-512. */
        __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
        if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 16;
        if (!KZ_ALL(saved, 0x06) || !KZ_ALL(b, bit_AVX2)) return 16;
        if (!KZ_ALL(saved, 0xe0)) return 32;
        return KZ_ALL(b, bit_AVX512F | bit_AVX512VL | bit_AVX512DQ) ? 64 : 32;
    }
    #else
    #define kz_vector_bytes() 16
    #endif

    #ifdef _OPENMP
    #include <omp.h>
    #define KZ_OPENMP 1
    #else
    #define KZ_OPENMP 0
    #define omp_get_num_procs() 1
    #define omp_get_num_places() 0
    #define omp_get_max_threads() 1
    #define omp_get_thread_limit() 1
    #define omp_get_wtime() 0.0
    #endif

    #if KZ_OPENMP && defined(__linux__)
    #include <pthread.h>
    #include <sys/mman.h>
    static int kz_can_start(int threads, int afresh, size_t asked) {
        static __thread int started = 1;  /* the size of this thread's last team */
        int more = threads - (afresh ? 1 : started);
        if (more > 0) {
            pthread_attr_t defaults;
            size_t stack = 0;
            pthread_attr_init(&defaults);
            pthread_attr_getstacksize(&defaults, &stack);
            pthread_attr_destroy(&defaults);
            size_t size = more * ((asked > stack ? asked : stack) + (1 << 20));
            void* room = mmap(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            if (room == MAP_FAILED) return 0;
            munmap(room, size);
        }
        started = threads;
        return 1;
    }
    #else
    #define kz_can_start(threads, afresh, asked) 1
    #endif
    """
    const bint KZ_OPENMP, KZ_BOUNDS_CHECKS
    int kz_vector_bytes()
    int omp_get_num_procs()
    int omp_get_num_places()
    int omp_get_max_threads()
    int omp_get_thread_limit()
    bint kz_can_start(int threads, bint afresh, size_t asked)
    double omp_get_wtime()

cdef enum:
    PF_FORKNOEXEC = 0x40  # Linux's flag for a process that was forked and runs the same program

BOUNDS_CHECKS = KZ_BOUNDS_CHECKS
OPENMP = KZ_OPENMP


def supported():
    """The builds that can run here, slowest first."""
    widths = {"portable": 16, "avx2": 32, "avx512": 64}
    return [name for name, width in widths.items() if width <= kz_vector_bytes()]


def cpu_count():
    """The number of CPUs that this process's threads may run on."""
    if omp_get_num_places():
        # OpenMP has bound this thread to one place, but remembers what the process was given.
        return omp_get_num_procs()
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_threads():
    """One thread for each CPU, within any limit set on OpenMP, as by threadpoolctl."""
    return min(cpu_count(), omp_get_max_threads(), omp_get_thread_limit())


def _asked_stack_size():
    """The most bytes that the environment asks OpenMP to give a thread's stack, or 0."""
    sizes = [0]
    for name in ("OMP_STACKSIZE", "OMP_STACKSIZE_ALL", "GOMP_STACKSIZE", "KMP_STACKSIZE"):
        setting = re.fullmatch(r"\s*\+?(\d+)\s*([bkmgt]?)b?\s*", os.environ.get(name, "").lower())
        if setting:
            sizes.append(int(setting[1]) << 10 * "bkmgt".index(setting[2] or "k"))
    return min(max(sizes), 1 << 48)  # which no system has, and which cannot overflow


# OpenMP, too, reads the environment only when it is loaded.
cdef size_t stack_size = _asked_stack_size()


cdef double seconds() noexcept nogil:
    """A steady clock, for threads that wait for each other. Without OpenMP it stands still."""
    return omp_get_wtime()


cdef bint forked_before_import():
    try:
        with open("/proc/self/stat", "rb") as file:
            flags = int(file.read().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return False
    return flags & PF_FORKNOEXEC


cdef bint forked = forked_before_import()


def _after_fork():
    global forked
    forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


cdef void run_team(
    TaskFunction function, void* context, Py_ssize_t count, int threads
) noexcept nogil:
    cdef Py_ssize_t task
    for task in prange(count, num_threads=threads, schedule="static"):
        function(context, task)


cdef void run_tasks(
    TaskFunction function, void* context, Py_ssize_t count, int threads
) noexcept nogil:
    """Call `function(context, task)` for each task below `count`, on that many threads."""
    cdef Py_ssize_t task
    if not kz_can_start(threads, forked, stack_size):
        # OpenMP ends the process if it has no room for a thread's stack.
        for task in range(count):
            function(context, task)
    elif forked:
        # If any library used libgomp before the fork, its pool waits for threads that are
        # gone. A nested team leaves the pool alone, and starts threads of its own.
        with parallel(num_threads=1):
            run_team(function, context, count, threads)
    else:
        run_team(function, context, count, threads)

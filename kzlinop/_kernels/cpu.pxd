ctypedef void (*TaskFunction)(void* context, Py_ssize_t task) noexcept nogil

cdef void run_tasks(
    TaskFunction function, void* context, Py_ssize_t count, int threads
) noexcept nogil
cdef double seconds() noexcept nogil

from .cpu cimport TaskFunction


cdef bint cores_seem_free() noexcept nogil
cdef void book(double saved) noexcept nogil
cdef void share_out(
    TaskFunction function, void* context, Py_ssize_t count, int threads
) noexcept nogil

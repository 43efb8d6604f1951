# From a task's run-time types to the kernel that was compiled for them.

ctypedef fused any_job:
    SweepJob
    MomentumJob
    CachedJob
    ProductJob
    ScanJob


cdef void with_width(
    any_job* job, Task* task, scalar* _scalar, index* _index, width* _width
) noexcept nogil:
    if any_job is SweepJob:
        sweep(job, task, _scalar, _index, _width)
    elif any_job is MomentumJob:
        accelerate(job, task, _scalar, _index, _width)
    elif any_job is CachedJob:
        accelerate_cached(job, task, _scalar, _index, _width)
    elif any_job is ProductJob:
        multiply(job, task, _scalar, _index, _width)
    elif width is One:
        scan(job, task, _scalar, _index, _width)


cdef void with_index(any_job* job, Task* task, scalar* _scalar, index* _index) noexcept nogil:
    if task.lanes == 1:
        with_width(job, task, _scalar, _index, <One*>NULL)
    else:
        with_width(job, task, _scalar, _index, <Eight*>NULL)


cdef void with_scalar(any_job* job, Task* task, scalar* _scalar) noexcept nogil:
    if task.A.layout == CSR32:
        with_index(job, task, _scalar, <int32_t*>NULL)
    elif task.A.layout == CSR64:
        with_index(job, task, _scalar, <int64_t*>NULL)
    else:
        with_index(job, task, _scalar, <Dense*>NULL)


cdef void dispatch(any_job* job, Task* task) noexcept nogil:
    if task.A.dtype == cnp.NPY_FLOAT64:
        with_scalar(job, task, <double*>NULL)
    elif task.A.dtype == cnp.NPY_FLOAT32:
        with_scalar(job, task, <float*>NULL)
    elif task.A.dtype == cnp.NPY_COMPLEX128:
        with_scalar(job, task, <complex128*>NULL)
    else:
        with_scalar(job, task, <complex64*>NULL)

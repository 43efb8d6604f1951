"""Lists the arithmetic in a table, and picks each loop's copy for a task's layout and lanes."""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int32_t, int64_t

from ..jobs cimport (
    CSR32, DENSE, CachedJob, ChunkJob, ColumnJob, MomentumJob, ProductJob, ScanJob, SelectiveJob,
    SweepJob, Table, Task,
)
from .cached cimport accelerate_cached
from .columns cimport measure_columns
from .lanes cimport DENSE_ONLY, Dense, Eight, One, flattened, index, width
from .momentum cimport accelerate
from .product cimport multiply
from .scaling cimport scale_chunk, scale_vector
from .scan cimport norm, scan
from .selective cimport sweep_selected
from .slices cimport multiply_diagonals, multiply_slices
from .sweep cimport sweep
from .vectors cimport update

ctypedef fused job_with_lanes:
    ProductJob
    SweepJob
    MomentumJob
    CachedJob

ctypedef fused any_job:
    ScanJob
    ColumnJob
    ChunkJob
    SelectiveJob
    ProductJob
    SweepJob
    MomentumJob
    CachedJob


cdef void with_width(job_with_lanes* job, Task* task, index* _index, width* _width) noexcept nogil:
    if job_with_lanes is ProductJob:
        flattened(multiply[index, width], job, task, _index, _width)
    elif job_with_lanes is SweepJob:
        flattened(sweep[index, width], job, task, _index, _width)
    elif job_with_lanes is MomentumJob:
        flattened(accelerate[index, width], job, task, _index, _width)
    else:
        flattened(accelerate_cached[index, width], job, task, _index, _width)


cdef void with_index(any_job* job, Task* task, index* _index) noexcept nogil:
    if any_job is ScanJob:
        flattened(scan[index], job, task, _index)
    elif any_job is ColumnJob:
        flattened(measure_columns[index], job, task, _index)
    elif any_job is ChunkJob:
        flattened(scale_chunk[index], job, task, _index)
    elif any_job is SelectiveJob:
        flattened(sweep_selected[index], job, task, _index)
    elif task.lanes == 1:
        with_width(job, task, _index, <One*>NULL)
    else:
        with_width(job, task, _index, <Eight*>NULL)


cdef void dispatch(any_job* job, Task* task) noexcept nogil:
    if DENSE_ONLY or task.A.layout == DENSE:
        with_index(job, task, <Dense*>NULL)
    elif task.A.layout == CSR32:
        with_index(job, task, <int32_t*>NULL)
    else:
        with_index(job, task, <int64_t*>NULL)


cdef Table table
table.scan = dispatch[ScanJob]
table.measure_columns = dispatch[ColumnJob]
table.scale_chunk = dispatch[ChunkJob]
table.multiply = dispatch[ProductJob]
table.multiply_slices = multiply_slices
table.multiply_diagonals = multiply_diagonals
table.sweep = dispatch[SweepJob]
table.sweep_selected = dispatch[SelectiveJob]
table.accelerate = dispatch[MomentumJob]
table.accelerate_cached = dispatch[CachedJob]
table.norm = norm
table.scale_vector = scale_vector
table.update = update

TABLE = PyCapsule_New(&table, "kzlinop.Table", NULL)

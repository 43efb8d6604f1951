# The size of each column of the scaled matrix, in double precision: the sum of its squares,
# or its largest real or imaginary part.

from ..jobs cimport ColumnJob, Task
from .lanes cimport TUNED, Dense, Wide, index, scalar
from .row cimport block_row, locate, row_at


cdef inline void measure_rows(
    const ColumnJob* job, Task* task, Py_ssize_t position, int rows, index* _index, bint largest
) noexcept nogil:
    """Take in the `rows` rows at `position`: up to four if they are dense, else one."""
    cdef const double* factors = job.scales.columns
    cdef double* totals = job.totals
    cdef const scalar* a[4]
    cdef double common[4]
    cdef const index* cols
    cdef Wide[scalar] value, total
    cdef Py_ssize_t row, j, k = 0, count = 0
    for row in range(rows):
        count = locate(task, block_row(task, position + row), &a[row], &cols)
        common[row] = 1
        if job.scales.rows != NULL:
            common[row] = job.scales.rows[row_at(task, position + row)]
    if index is Dense:
        while k + value.columns() <= count:
            total.clear()
            for row in range(rows):
                value.load(a[row] + k)
                if factors != NULL:
                    value.scale(factors + k)
                total.take(value * common[row], largest)
            total.merge(totals + k, largest)
            k += value.columns()
    while k < count:
        j = k if index is Dense else <Py_ssize_t>cols[k]
        for row in range(rows):
            value.merge_one(
                totals + j, a[row] + k, 1 if factors == NULL else factors[j], common[row], largest
            )
        k += 1


cdef inline void measure_columns(const ColumnJob* shared, Task* task, index* _index) noexcept nogil:
    cdef ColumnJob job = shared[0]
    cdef Py_ssize_t position = task.first
    while position < task.stop:
        if job.largest:
            measure_rows(&job, task, position, 1, _index, True)
        elif index is Dense and TUNED and position + 4 <= task.stop:
            measure_rows(&job, task, position, 4, _index, False)
            position += 3
        else:
            measure_rows(&job, task, position, 1, _index, False)
        position += 1

# The size of each column of the scaled matrix, in double precision: the sum of its squares,
# or its largest real or imaginary part.

from ..jobs cimport ColumnJob, Scales, Task
from .lanes cimport TUNED, Dense, Wide, index, scalar
from .row cimport block_row, locate, row_at


cdef inline void take(
    Wide[scalar]* total, const scalar* a, Py_ssize_t k, const double* factors, double common,
    bint largest,
) noexcept nogil:
    cdef Wide[scalar] value
    value.load(a + k)
    if factors != NULL:
        value.scale(factors + k)
    total.take(value * common, largest)


cdef inline void measure_rows(
    double* totals, Task* shared, Scales scales, bint largest, index* _index
) noexcept nogil:
    cdef Task task = shared[0]
    cdef const double* factors = scales.columns
    cdef const scalar* a[4]
    cdef double common[4]
    cdef const index* cols
    cdef Wide[scalar] total
    cdef Py_ssize_t row, rows, j, k, done, count = 0, position = task.first
    while position < task.stop:
        # Four dense rows share one reading of the totals.
        rows = 4 if index is Dense and position + 4 <= task.stop else 1
        for row in range(rows):
            count = locate(&task, block_row(&task, position + row), &a[row], &cols)
            common[row] = 1 if scales.rows == NULL else scales.rows[row_at(&task, position + row)]
        done = 0
        while rows == 4 and done + total.columns() <= count:
            total.clear()
            take(&total, a[0], done, factors, common[0], largest)
            take(&total, a[1], done, factors, common[1], largest)
            take(&total, a[2], done, factors, common[2], largest)
            take(&total, a[3], done, factors, common[3], largest)
            total.merge(totals + done, largest)
            done += total.columns()
        for row in range(rows):
            for k in range(done, count):
                j = k if index is Dense else <Py_ssize_t>cols[k]
                total.merge_one(
                    totals + j, a[row] + k, 1 if factors == NULL else factors[j], common[row],
                    largest,
                )
        position += rows
    shared.fault = task.fault


cdef inline void measure_columns(const ColumnJob* job, Task* task, index* _index) noexcept nogil:
    cdef Scales none = Scales(NULL, NULL)
    if TUNED and not job.largest and job.scales.rows == NULL and job.scales.columns == NULL:
        measure_rows(job.totals, task, none, False, _index)  # a lean copy for the common use
    else:
        measure_rows(job.totals, task, job.scales, job.largest, _index)

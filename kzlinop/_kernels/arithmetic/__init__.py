"""The loops over matrices and vectors: free of Python, and unchecked.

Cython translates table.pyx, and the .pxd files that it cimports, once. The result is compiled
for each instruction set and type of value, to modules such as `avx2_float64`.
"""

"""Patterns alone: a fill-reducing order, and the structure of the factor that it gives.

A graph is the adjacency lists of a symmetric pattern, in any order, with or without the diagonal.
"""

include "support.pxi"
include "ordering.pxi"
include "elimination.pxi"

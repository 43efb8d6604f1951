"""Measured costs, in the time of one matrix entry in a sparse CG iteration (about 1 ns)."""

CALL = 200_000.0  # Python's share of a phase, whatever its size
SOLVE_CALL = 15_000.0  # and of a solve
COLUMN = 150.0  # the vector operations on one column, over a phase

GRAM_ENTRY = 10.0  # an entry of B: surveyed, transposed and visited
GRAM_PAIR = 1.5  # a product of two entries in one row
DENSE_GRAM_ENTRY = 10.0  # an entry of a full Gram matrix: cleared, mirrored and indexed
ORDERING_EDGE = 25.0  # an entry in one triangle of the graph: ordered and counted
ORDERING_NODE = 500.0
ORDERING_STEP = 3.0  # an entry of a list that minimum degree scans
EQUILIBRATION_ENTRY = 15.0

BLAS_FLOP = 0.04
QR_ENTRY = 0.2  # an entry of a tall matrix, for each of its columns
FACTOR_ENTRY = 12.0  # allocated, assembled and scaled
UPDATE_ENTRY = 1.8  # scattered from a supernode to an ancestor
SUPERNODE = 100.0
SOLVE_ENTRY = 1.0  # an entry of the factor, forward and back
SOLVE_SUPERNODE = 30.0
SOLVE_COLUMN = 10.0
NULL_ENTRY = 1.5  # an entry of B, for each dense vector of candidates for the null space
NULL_COLUMN = 30.0

SUPERLU_FLOP = 0.17  # of the bound on its work, which is seldom reached
SUPERLU_ENTRY = 30.0
SUPERLU_COLUMN = 300.0

COMPLEX_FLOPS = 4.0  # real operations in a complex one
COMPLEX_TRAFFIC = 2.0  # and real words in a complex one

# The compiled loops look for Ctrl-C about this often.
POLL_INTERVAL = 3e7
# No single call of LAPACK or SuperLU that was not announced in `longest_step` may cost more.
LONGEST_UNANNOUNCED = 2e9


def flop_weight(is_complex: bool) -> float:
    return COMPLEX_FLOPS if is_complex else 1.0


def traffic_weight(is_complex: bool) -> float:
    return COMPLEX_TRAFFIC if is_complex else 1.0

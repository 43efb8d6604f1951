"""The values that tune the plan."""

STALL = 0.9
STEADY, MOST_SLOWING, FAIR_RUN = 3, 2, 8
LEAST_FORECAST = 1 / 3
REPACKED_SHARE, REPACK_RETURN = 0.55, 4
REVIEW_COST = 100_000
FIRST_REVIEW, ROW_REVIEW, BOUNDED_REVIEW = 3, 16, 24
ADVANCE = 16
OPENING_PASSES = 12
UNANALYSED = 3
ANALYSIS_PATIENCE = 0.75
HANDOVER = 250_000
TALL_SWEEPS, OTHER_SWEEPS = 10, 30
NEAREST_SOLVES = 3
LU_PREFERENCE = 4
SHORT_SIDE, SLENDER = 32, 4
NOISE_LEVEL, PLAIN_ITERATIONS = 1e-6, 1000
SMALL_LIMIT = 16
REGULAR_CONDITION = 1e6
PATIENCE_SHARE = 1 / 32
FACTORED_REVIEW = 50
RK_PASSES = 500
NEWTON_STEPS, INTERIOR_STEPS = 8, 40
OVER_RELAXATION = 1.8
VIOLATION_STEPS = 200
WORST_ROWS = 0.03
LONG_QUANTILE_RUN, LONG_CG_RUN = 128, 1024
MEMORY_MULTIPLE, MEMORY_FLOOR = 40, 64e6
MAPPED_SHARE, ALLOWANCE = 1 / 8, 1e6
LONGEST_STEP = 3e9
SMALL_ENTRIES, SMALL_VECTORS = 40_000, 4
SMALL_COST, SMALL_PASSES = 5e7, 100
THREAD_ENTRIES, THREAD_COPIES = 250_000, 8
DEFAULT_BUDGET, BOUNDED_BUDGET = 4e9, 2e8
PASS_OVERHEAD, PYTHON_OVERHEAD = 50, 10_000

# The iterations of an L1 fit, with a factorization and without. With one, the matrices of
# docs/row-methods.md took 3 to 46. Without, random sparse rows took 29, and networks 100 to 4,000.
FACTORED_HUBER_STEPS, HUBER_STEPS = 20, 200
# The spread of the columns' norms beyond which it does not try unscaled. A sparse 60,000 x 8,000
# with norms over six decades took 167 iterations scaled, and had not finished unscaled in minutes.
UNEVEN_COLUMNS = 30
# Right-hand sides within bounds are solved together from this many on. For a 50 × 5 A that takes
# 2 µs each, where the plan takes about 1 ms. With fewer, the plan may avoid the factor.
BATCHED_COLUMNS = 16

# Damped ARK. A pass of CG by two workers takes 1 / 1.3 to 1 / 1.8 of the time of one.
THREAD_GAIN = 0.5
# In units of eps, the least rtol that its duality gap is trusted to reach.
DUAL_ROUNDING = 1000
# It runs at once if dividing the error by e costs no more than this many passes of CG. Otherwise
# CG first has a trial, of the second number's share of ARK's cost, to show an easy problem.
BRIEF_FOLD, TRIAL_SHARE = 2.2, 1 / 64
# Its first review comes after a brief run has ended.
DUAL_REVIEW = 64

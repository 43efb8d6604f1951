"""The values that tune the plan, each with the reason or the promise behind it.

Costs are in operations: the time of one sparse entry in a CG step, about a nanosecond.
`python asv_bench/tuning.py NAME` measures what halving or doubling a value does.
"""

# Forecasts.

# A run has stalled if it gains less than this while its iterations double. At that rate one digit
# would take four million times the iterations made.
STALL = 0.9
# A forecast of more than this many times the iterations made is raised, by up to this factor.
STEADY, MOST_SLOWING = 3, 2
# No forecast is below this share of the iterations made, so a run that is always about to finish
# loses its turn in the end.
LEAST_FORECAST = 1 / 3
# What a review costs in Python, and what a change of method does.
REVIEW_COST, HANDOVER = 100_000, 250_000
# The iterations that first show a rate. A row method's estimate is noisier than CG's, and the first
# passes within bounds only find the active ones.
FIRST_REVIEW, ROW_REVIEW, BOUNDED_REVIEW = 3, 16, 24
# CG with a factorization mends about one direction in each step, and seldom needs more than ten.
FACTORED_REVIEW = 50
# A sliced copy of A cuts an iteration to this share, on the matrices of docs/performance.md. It is
# made once its own cost has been spent, if this many times as much is forecast.
REPACKED_SHARE, REPACK_RETURN = 0.55, 4

# Bets. docs/choosing.md states these figures.

# A set-up may cost this many times the work done, or this many passes before any is done.
ADVANCE, SET_UP_PASSES = 16, 12
# The share of that, and of the forecast, that an analysis may cost. Recovery has a smaller share of
# the forecast, because the recovered matrix must still be solved.
ANALYSIS_SHARE, RECOVERY_SHARE = 1 / 3, 1 / 5
# What the first row is assumed to cost before it has run, so that a cheaper bet goes first.
OPENING_PASSES = 32
# A bet has to race like any other candidate once it has cost this many times its prediction.
GRACE = 2

# The race. docs/choosing.md states these figures too.

# A racer's share of the forecast. On a matrix our iterations are faster than lsqr's, which pays for
# a larger share than on an operator.
RACE_SHARE, OPERATOR_RACE_SHARE = 1 / 4, 1 / 8
# That is multiplied by this each time that the racer is found to be behind.
LOSER_SHARE = 1 / 4
# A baseline has a turn whenever it would then have done at most this share of the leader's work.
BASELINE_SHARE = 1 / 8
# The work of any other row counts this many times, so that a draw changes nothing.
NEWCOMER_HANDICAP = 1.25
# A run that was left starts afresh only from a residual this many times smaller than its own.
# Sweeps that lead by less may have fitted noise, which someone who stops early would see.
CLEAR_LEAD = 10
# Scaled columns lose the nearest solution. To find it again takes a probe for each null vector and
# one more, so this many solves in all for a graph.
NEAREST_SOLVES = 3
# Columns whose norms differ by less than this are not worth scaling. Probes make an operator's
# columns look the second number of times as uneven as they are.
EVEN_COLUMNS, PROBED_SPREAD = 3, 3

# Predictions.

# An LU goes before a Gram matrix that is up to this many times cheaper, as it is more accurate.
LU_PREFERENCE = 4
# Within bounds: the factorizations that Newton's method and the interior-point method take.
NEWTON_STEPS, INTERIOR_STEPS = 8, 40
# A damped ARK that `auto` chose is given up once it looks set to take this many times as long as
# was predicted.
MOST_OVERRUN = 8
# An ordering that was put off for taking too long is taken to need this many times what it has had.
HARDER_ORDERING = 4

# Witnesses, and the nearest solution. `tests/verdicts.py` checks these.

# The fit that pins the least residual down, to tell whether it is within the tolerance.
PROOF_TOLERANCE = 1e-6
# A witness that gets this far below the tolerance has shown that the system is solvable.
WITNESS_SHARE = 1e-3
# Damping bounds the error in x by that of the fit over damp. It pins x down if that is no more
# than this many times rtol * |x - x0|.
PINNED = 1000
# The most null vectors to look for by probes, which keeps memory at O(m + n).
MOST_PROBES = 64
# A Gaussian probe that shrinks to this length had no part in a null space, but for a chance of
# the same size.
VANISHED = 1e-4
# A probe is solved to eps to these powers: to see whether it vanishes, and then as a null vector.
PROBE_EXPONENTS = (0.5, 0.8)

# Inequalities and outliers, on the problems of `asv_bench/report.py inequalities outliers`.

# A step this far past a violated inequality lands inside the feasible set, where a projection only
# nears its boundary. Nearer 2, it would be slow on a set with no interior.
OVER_RELAXATION = 1.8
# The iterations that CG on the violations usually takes.
VIOLATION_STEPS = 200
# Rows with less than this share of the largest violation are taken to be on their way to 0.
WORST_ROWS = 0.03
# The iterations after which a stall ends quantile Kaczmarz, and CG on the violations.
LONG_QUANTILE_RUN, LONG_CG_RUN = 128, 1024

# Promises that docs/choosing.md and docs/algorithms.md make.

# With a side this short, or twice as long if the other is SLENDER times longer still, a dense
# factorization costs a few passes. x is then as accurate as LAPACK's.
SHORT_SIDE, SLENDER = 32, 4
# An atol above this share of |b| is a noise level, and plain CG gets these iterations to reach it.
NOISE_LEVEL, PLAIN_ITERATIONS = 1e-6, 1000
# Below this maxiter, plain CG runs alone.
SMALL_LIMIT = 16
# A factorization that costs more passes than maxiter is used only below this condition number.
REGULAR_CONDITION = 1e6
# A row method that has stalled is given up after this share of the default maxiter.
PATIENCE_SHARE = 1 / 32
# The memory for a set-up: a multiple of A's, and some for small ones. A matrix on disk may not fit
# in memory, so it gets a share. With M=None there is only the allowance.
MEMORY_MULTIPLE, MEMORY_FLOOR = 40, 64e6
MAPPED_SHARE, ALLOWANCE = 1 / 8, 1e6
# The longest call that Ctrl-C cannot interrupt: a few seconds.
LONGEST_STEP = 3e9
# A dense factorization may judge a fit if it has this many entries, or this many vectors of length
# m + n; and if it costs this much, or this many passes, which is less than other evidence does.
SMALL_ENTRIES, SMALL_VECTORS = 40_000, 4
SMALL_COST, SMALL_PASSES = 5e7, 100
# The operations behind the default maxiter: some seconds, and less where noise makes rk run to the
# end. The least that a pass costs, in the kernels and where it calls Python.
DEFAULT_BUDGET, BOUNDED_BUDGET = 4e9, 2e8
PASS_OVERHEAD, PYTHON_OVERHEAD = 50, 10_000

# Threads, and many right-hand sides.

# Entries that pay for waking a thread, and for each entry of its copy of x.
THREAD_ENTRIES, THREAD_COPIES = 250_000, 8

# The iterations of an L1 fit, with a factorization and without. With one, the matrices of
# the outliers table took 3 to 46. Without, random sparse rows took 29, and networks 100 to 4,000.
FACTORED_HUBER_STEPS, HUBER_STEPS = 20, 200
# The spread of the columns' norms beyond which it does not try unscaled. A sparse 60,000 x 8,000
# with norms over six decades took 167 iterations scaled, and had not finished unscaled in minutes.
UNEVEN_COLUMNS = 30
# Right-hand sides are solved together from this many on. For a 50 × 5 A within bounds that takes
# 2 µs each, where the plan takes about 1 ms. With fewer, the plan may avoid the factor.
BATCHED_COLUMNS = 16
# Their factorization may cost the least that the plan would spend on them. For each, that is this
# much in Python, and this many passes: 25 iterations, with eight columns for the cost of three.
PLANNED_COLUMN, BATCHED_PASSES = 3e5, 10

# Damped ARK. What each further worker is taken to add to CG's speed. It is about twice that, but
# CG's forecasts are low: at 0.5, a late switch made two workers 16% slower than one on a scan.
THREAD_GAIN = 0.25
# In units of eps, the least rtol that its duality gap is trusted to reach.
DUAL_ROUNDING = 1000

# The iterations after which a descent within bounds that has stalled is given up: a few seconds of
# projected CG on a tiny A. An ill-scaled one that took 50,000 iterations never stalled so late.
LONG_DESCENT = 16_384

"""Print the tables in docs/.

    KZLINOP_WORKLOADS=folder KZLINOP_MATRICES=folder KZLINOP_LARGE=folder KZLINOP_FIELDS=folder \\
        python asv_bench/report.py [table ...]

Without the folders, only generated problems run.
"""

import argparse
from functools import partial

import benchmarks  # noqa: F401  (before NumPy, for the thread count)
from tables import (
    bounded,
    compat,
    constrained,
    damped,
    kernels,
    krylov,
    operators,
    ordinary,
    paths,
    proximal,
    row_methods,
    scaling,
    solves,
    tomography,
    workloads,
)

TABLES = {
    "workloads": workloads.against_lsqr,
    "noisy-ark": workloads.ark_on_noise,
    "ordinary": ordinary.against_lsqr,
    "direct": workloads.against_the_best,
    "choices": workloads.choices,
    "reuse": workloads.second_right_hand_side,
    "growth": workloads.growth,
    "large": damped.against_lsqr,
    "targets": damped.many_right_hand_sides,
    "ridge": damped.against_scikit_learn,
    "damping": damped.choices,
    "damped-workers": damped.workers,
    "damped-parts": damped.many_workers,
    "damped-growth": damped.growth,
    "fields": krylov.nearest_solutions,
    "multigrid": krylov.multigrid,
    "hermitian": krylov.hermitian_systems,
    "solve": solves.against_scipy,
    "hard": solves.hard_set,
    "paper": solves.paper_problems,
    "bounded": bounded.against_scipy,
    "unmixing": bounded.against_nnls,
    "inequalities": row_methods.against_linprog,
    "outliers": row_methods.against_robust_fits,
    "recoveries": row_methods.recoveries,
    "greedy": row_methods.greedy,
    "tomography": tomography.against_astra,
    "tv": proximal.against_fista,
    "tv-libraries": proximal.against_libraries,
    "smoothing": proximal.smoothing,
    "lasso": proximal.against_scikit_learn,
    "volume": proximal.volumes,
    "compat": compat.against_scipy,
    "operators": operators.against_lsqr,
    "kernels": kernels.passes,
    "columns": scaling.columns,
    "threads": scaling.threads,
    "parts": scaling.parts,
    "mapped": scaling.mapped,
    "constrained": constrained.against_osqp,
    "stacking": constrained.against_stacking,
    "blocks": paths.blocks,
    "paths": paths.against_loops,
    "new-numbers": paths.new_numbers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print benchmark tables as Markdown.")
    parser.add_argument(
        "tables", nargs="*", help=f"any of {', '.join(TABLES)}; workloads by default"
    )
    parser.add_argument("--plot", metavar="PNG", help="also draw the workloads' speed-ups")
    args = parser.parse_args()
    TABLES["workloads"] = partial(workloads.against_lsqr, args.plot)
    names = args.tables or ["workloads"]
    if unknown := set(names) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
    for name in names:
        TABLES[name]()

"""Print the tables of docs/performance.md and docs/scaling.md.

    KZLINOP_MATRICES=folder python asv_bench/report.py [table ...]

Without the folder, only generated problems run.
"""

import argparse
from functools import partial

import benchmarks  # noqa: F401  (before NumPy, for the thread count)
from tables import bounded, kernels, scaling, solves

TABLES = {
    "solve": solves.against_scipy,
    "paper": solves.paper_problems,
    "bounded": bounded.against_scipy,
    "kernels": kernels.passes,
    "columns": scaling.columns,
    "threads": scaling.threads,
    "parts": scaling.parts,
    "mapped": scaling.mapped,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print benchmark tables as Markdown.")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; solve by default")
    parser.add_argument("--plot", metavar="PNG", help="also draw the main set's speed-ups")
    args = parser.parse_args()
    TABLES["solve"] = partial(solves.against_scipy, args.plot)
    names = args.tables or ["solve"]
    if unknown := set(names) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
    for name in names:
        TABLES[name]()

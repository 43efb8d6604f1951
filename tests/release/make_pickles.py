"""Write the pickles of the installed release, into the folder that bears its version:

    python tests/release/make_pickles.py

Version 0.1.0 is commit 459e578, 0.2.0 is 2c09519, and 0.3.0 is a5becfe. Each pickle of results
holds the same dictionary of objects. contents.json holds their attributes as plain numbers and
text, so that the tests need not trust the classes under test to read them.
"""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse

import kzlinop


def plain(value):
    if isinstance(value, kzlinop.Comparison):
        return {name: plain(result) for name, result in value.items()}
    if dataclasses.is_dataclass(value):
        return {name: plain(field) for name, field in vars(value).items()}
    if isinstance(value, (np.ndarray, tuple)):
        return [plain(entry) for entry in value]
    if isinstance(value, kzlinop.Status):
        return value.name
    return value.item() if isinstance(value, np.generic) else value


folder = Path(__file__).with_name(kzlinop.__version__)
if folder.exists():
    raise SystemExit(f"{folder} exists, and a release's pickles are never rewritten")

A = np.array([[3.0, 1, 0], [1, 4, 1], [0, 0, 2], [1, 0, 1]])
b, noise = A @ [1, -2, 3], np.array([1.0, 0, 0, -1])
objects = {
    "history": kzlinop.solve(A, b, method="ark", rtol=1e-2, history=True, rng=0),
    "columns": kzlinop.solve(A, np.c_[b, b + noise], history=True),
    "failed": kzlinop.solve(A, b + noise, method="cgnr", lstsq=False),
    "comparison": kzlinop.compare(A, b, ["ark", "cgnr", "lsqr"], rtol=1e-2, rng=0),
}
files = {"results": objects, "row-operator": kzlinop.RowOperator(A.shape, A.__getitem__)}
if kzlinop.__version__ != "0.1.0":
    tall = np.vstack([A, 2 * A, -A])
    objects["factored"] = kzlinop.solve(A, b + noise, M="factor")
    objects["outliers"] = kzlinop.solve(
        tall, tall @ [1, -2, 3] + np.eye(12)[5], outliers=0.2, rng=0
    )
    files["solvers"] = solvers = {
        "plain": kzlinop.Solver(A),
        "damped": kzlinop.Solver(scipy.sparse.csr_array(A), method="ark", damp=0.5, rng=0),
        "weighted": kzlinop.Solver(A, weights=[1, 2, 3, 4], M=np.array([1.0, 2, 4])),
        "bounded": kzlinop.Solver(A, bounds=(0, None), lstsq=True, M="factor"),
        "inequalities": kzlinop.Solver(A, inequalities=True, rng=0),
    }
    if kzlinop.__version__ != "0.2.0":
        solvers["damp for each"] = kzlinop.Solver(A, damp=[0, 0.5, 2])
        solvers["reorthogonalized"] = kzlinop.Solver(A, method="cgnr", reorthogonalize=2)
        solvers["scipy bounds"] = kzlinop.Solver(A, bounds=scipy.optimize.Bounds(0, np.inf))
    for solver in solvers.values():
        solver.solve(b)
contents = {name: plain(value) for name, value in objects.items()}
objects["statuses"] = list(kzlinop.Status)

folder.mkdir()
(folder / "contents.json").write_text(json.dumps(contents) + "\n")
for protocol in (2, 5):
    for name, value in files.items():
        (folder / f"{name}-{protocol}.pickle").write_bytes(pickle.dumps(value, protocol))

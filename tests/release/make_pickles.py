"""Write the files in this folder. Run it only with version 0.1.0 (commit 459e578) installed:

    python tests/release/make_pickles.py

Each pickle holds the same dictionary of objects. contents.json holds their attributes as
plain numbers and text, so that the tests need not trust the classes under test to read them.
"""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np

import kzlinop


def plain(value):
    if isinstance(value, kzlinop.Comparison):
        return {name: plain(result) for name, result in value.items()}
    if dataclasses.is_dataclass(value):
        return {name: plain(field) for name, field in vars(value).items()}
    if isinstance(value, np.ndarray):
        return [plain(entry) for entry in value]
    if isinstance(value, kzlinop.Status):
        return value.name
    return value.item() if isinstance(value, np.generic) else value


if hasattr(kzlinop.solve([[1]], [1]), "stages"):
    raise SystemExit("this kzlinop is later than 0.1.0; install commit 459e578")

A = np.array([[3.0, 1, 0], [1, 4, 1], [0, 0, 2], [1, 0, 1]])
b, noise = A @ [1, -2, 3], np.array([1.0, 0, 0, -1])
objects = {
    "history": kzlinop.solve(A, b, method="ark", rtol=1e-2, history=True, rng=0),
    "columns": kzlinop.solve(A, np.c_[b, b + noise], history=True),
    "failed": kzlinop.solve(A, b + noise, method="cgnr", lstsq=False),
    "comparison": kzlinop.compare(A, b, ["ark", "cgnr", "lsqr"], rtol=1e-2, rng=0),
}
contents = {name: plain(value) for name, value in objects.items()}
objects["statuses"] = list(kzlinop.Status)
rows = kzlinop.RowOperator(A.shape, A.__getitem__)

folder = Path(__file__).parent
(folder / "contents.json").write_text(json.dumps(contents) + "\n")
for protocol in (2, 5):
    (folder / f"results-{protocol}.pickle").write_bytes(pickle.dumps(objects, protocol))
    (folder / f"row-operator-{protocol}.pickle").write_bytes(pickle.dumps(rows, protocol))

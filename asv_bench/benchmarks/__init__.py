"""The asv suite. Importing it before NumPy holds the peers' BLAS to one thread."""

import os
import sys
from pathlib import Path

for _name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[_name] = "1"

# The problems come from the working tree, so that every commit under test gets the same.
sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))

import numpy as np
import pytest
import scipy.sparse
from helpers import METHODS

from kzlinop import _kernels


@pytest.fixture(params=[*METHODS, "auto"])
def method(request):
    return request.param


@pytest.fixture(params=[np.asarray, scipy.sparse.csr_array], ids=["dense", "csr"])
def layout(request):
    return lambda A: request.param(np.asarray(A))


@pytest.fixture(params=_kernels.BUILDS)
def build(request):
    """Runs a test on each build of the kernels that this CPU has."""
    with _kernels.using(request.param):
        yield _kernels.active

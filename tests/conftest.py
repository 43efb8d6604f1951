import signal

import numpy as np
import pytest
import scipy.sparse
from helpers import METHODS
from verdicts import FORMS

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


@pytest.fixture(params=FORMS)
def form(request):
    """Each way in which A reaches the methods: stored, streamed, or by its products alone."""
    return lambda A: FORMS[request.param](np.asarray(A))


@pytest.fixture
def as_if_large(monkeypatch):
    """No check may lean on a dense factorization, as for a matrix with thousands of columns."""
    monkeypatch.setattr("kzlinop._tuning.SMALL_ENTRIES", 0)
    monkeypatch.setattr("kzlinop._tuning.SMALL_VECTORS", 0)


@pytest.fixture
def ctrl_c():
    """Presses it. A shell starts a background job with that signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)

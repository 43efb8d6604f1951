"""Recovering filters, whose taps fade through any tolerance; and what a recovery foretells."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
from helpers import assert_solves, random
from hidden import Counted, hidden, scattered, stencil

from kzlinop import ark, solve, to_sparse
from kzlinop._recovery import Recovery, TooDense

EPS = np.finfo(float).eps


def gaussian(side, sigma, mode="constant", truncate=8):
    def blur(x):
        image = x.reshape(side, side)
        return scipy.ndimage.gaussian_filter(image, sigma, mode=mode, truncate=truncate).ravel()

    return blur, blur


def convolution(taps, convolve=np.convolve):
    return 2 * [lambda x: convolve(x, np.array(taps, x.dtype), "same")]


def slopes_of_sums(x):
    return np.diff(np.cumsum(x / 10), prepend=x.dtype.type(0)) * 10


def masked(keep, products):
    return lambda x: keep * products[0](x), lambda y: products[1](keep * y)


def ricker(width):
    squares = (np.arange(-40, 41) / width) ** 2
    return (1 - 2 * squares) * np.exp(-squares)


SLOPES = slopes_of_sums, lambda y: slopes_of_sums(y[::-1])[::-1]
BELL = np.exp(-((np.arange(-30, 31) / 3) ** 2))
# The unknowns, the two products, and the most products that a recovery may take.
FILTERS = {
    "Gaussian": (10_000, gaussian(100, 0.6, truncate=4), 60),
    "long Gaussian": (3600, gaussian(60, 0.6), 130),
    "periodic Gaussian": (3600, gaussian(60, 0.5, "wrap"), 550),
    "faint in double": (50_000, convolution([3e-12, -1, 2, -1, 3e-12]), 35),
    "faint in single": (50_000, convolution([3e-6, -1, 2, -1, 3e-6]), 35),
    "Ricker": (5000, convolution(ricker(4)), 80),
    "Ricker by FFT": (5000, convolution(ricker(4), scipy.signal.fftconvolve), 80),
    "slopes of running sums": (
        30_000,
        SLOPES,
        45,
    ),
    "masked FFT": (
        5000,
        masked(np.arange(5000) % 100 < 50, convolution(BELL, scipy.signal.fftconvolve)),
        200,
    ),
}


def assert_same_products(found, product, dtype):
    """The reference is computed in double precision."""
    v = random(found.shape[1])
    exact = product(v)
    assert np.abs(found @ v - exact).max() < (2e-5 if dtype == "f" else 2e-12) * np.abs(exact).max()


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("name", FILTERS)
def test_filters_whose_taps_fade(name, adjoint, dtype):
    n, (forward, backward), most = FILTERS[name]
    operator = Counted((n, n), forward, backward if adjoint else None, np.dtype(dtype))
    assert_same_products(to_sparse(operator), forward, dtype)
    assert operator.products <= most


@pytest.mark.parametrize("dtype", "fd")
def test_a_filter_at_some_points_only_is_read_about_its_largest_taps(dtype):
    blur, points = convolution(ricker(3))[0], np.flatnonzero(random(6000) > 0)
    operator = Counted((len(points), 6000), lambda x: blur(x)[points], None, np.dtype(dtype))
    assert_same_products(to_sparse(operator), operator.forward, dtype)
    assert operator.products < 600


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("adjoint", [True, False])
def test_fading_entries_with_no_common_pattern(adjoint, dtype):
    taps = np.exp(-(np.linspace(-6, 6, 21) ** 2))
    A = scipy.sparse.diags(taps, range(-10, 11), (4000, 4000), "csr")[:, np.argsort(random(4000))]
    operator = hidden(A.astype(dtype), adjoint)
    assert_same_products(to_sparse(operator), A.dot, dtype)
    assert operator.products < 2000


def test_columns_that_a_mask_hides_behind_an_fft_stay_empty():
    keep = np.arange(2000) % 50 < 35
    products = masked(keep, convolution([0.25, 0.5, 0.25], scipy.signal.fftconvolve))
    for dtype in "fd":
        found = to_sparse(Counted((2000, 2000), *products, np.dtype(dtype)))
        assert found.nnz == 3 * keep.sum() - 1


@pytest.mark.parametrize("call", [lambda A, b: ark(A, b, rng=0)[0], lambda A, b: solve(A, b).x])
def test_solving_with_a_single_precision_blur_and_no_adjoint(call):
    blur = gaussian(50, 0.6, truncate=4)[0]
    operator, b = Counted((2500, 2500), blur, None, np.float32), random(2500, np.float32)
    assert_solves(operator, b, call(operator, b), 1.1e-5)


def test_pylops_filters():
    pylops = pytest.importorskip("pylops")
    wavelet = pylops.signalprocessing.Convolve1D(3000, ricker(4), offset=40)
    for A in (wavelet, pylops.FirstDerivative(3000) @ pylops.CausalIntegration(3000)):
        assert_same_products(to_sparse(A), A.matvec, "d")


def test_an_operator_that_passes_the_test_of_linearity_is_not_blamed_for_it():
    """It changes, but never between the products that the direct test compares."""
    A, first = stencil(30), []

    def product(x):
        first[:] = first or [x.copy()]
        early = operator.products < 6 or np.array_equal(x, -16 * first[0])
        return A @ x * (1 if early else 1 + 1e-6 * operator.products)

    operator = Counted(A.shape, product)
    with pytest.raises(TooDense, match="differ too much from one time to the next"):
        to_sparse(operator)


def rounds(operator):
    """The products so far and the forecast, after a glance and after each round."""
    recovery = Recovery(operator, operator.dtype, 1e9)
    recovery.glance(EPS)
    history = [(recovery.products, recovery.forecast)]
    while not recovery.finished:
        recovery.advance()
        history.append((recovery.products, recovery.forecast))
    return recovery, history


def test_a_glance_sees_that_a_stencil_is_cheap():
    line = scipy.sparse.diags([1.0, 3, 6, 7, 6, 3, 1], range(-3, 4), (100, 100))
    recovery, history = rounds(hidden(scipy.sparse.kron(line, line, "csr")))
    assert history[0][0] == 2
    assert 0.7 < history[0][1].products / recovery.products < 1.3
    assert history[1][0] + history[1][1].products == recovery.products < 90


@pytest.mark.parametrize(
    "product",
    [np.cumsum, lambda x: np.fft.fft(x).real, lambda x: scipy.signal.lfilter([1], [1, -0.99], x)],
)
def test_a_glance_sees_that_an_operator_is_dense(product):
    recovery = Recovery(Counted((20_000, 20_000), product), np.dtype(float), 64e6)
    recovery.glance(EPS)
    assert recovery.products == 2
    with pytest.raises(TooDense):
        recovery.require_room()


def test_a_round_of_peeling_hardly_more_than_doubles_the_products():
    _, history = rounds(hidden(scattered(4000, 4000, 60)))
    counts = np.array([products for products, _ in history[1:]])
    assert counts[-1] > 20 * counts[0]
    assert (counts[1:] <= 2 * counts[:-1] + 4).all()


@pytest.mark.parametrize("wide", [False, True])
def test_a_wrong_adjoint_is_found_out_in_the_first_round(wide):
    A = scattered(1500, 2000 if wide else 1000, 10)
    keep = np.arange(1500) > 5
    for back, wrong in [(A.T.dot, True), (lambda y: A.T @ (keep * y), False)]:
        operator = Counted(A.shape, lambda x: keep * (A @ x), back)
        recovery = Recovery(operator, A.dtype, 1e9)
        recovery.advance()
        assert (recovery.adjoint_is_wrong, recovery.has_adjoint) == (wrong, not wrong)
        assert recovery.products < 30

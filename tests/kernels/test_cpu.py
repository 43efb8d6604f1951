"""The choice of vector instructions."""

import numpy as np

from kzlinop._kernels.cpu import supported


def test_finds_the_instructions_that_numpy_finds():
    core = np._core if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else np.core
    has = core._multiarray_umath.__cpu_features__
    needs = {
        "portable": [],
        "avx2": ["AVX2", "FMA3"],
        "avx512": ["AVX2", "FMA3", "AVX512F", "AVX512VL", "AVX512DQ"],
    }
    assert supported() == [build for build, names in needs.items() if all(map(has.get, names))]

"""Which vector instructions this CPU and its operating system support."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define KZ_HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define KZ_HAS(feature) 0
    #endif
    #define KZ_HAS_AVX2 (KZ_HAS("avx2") && KZ_HAS("fma"))
    #define KZ_HAS_AVX512 \
        (KZ_HAS_AVX2 && KZ_HAS("avx512f") && KZ_HAS("avx512vl") && KZ_HAS("avx512dq"))
    """
    const bint KZ_HAS_AVX2
    const bint KZ_HAS_AVX512


def supported():
    """The builds that can run here, slowest first."""
    builds = {"portable": True, "avx2": KZ_HAS_AVX2, "avx512": KZ_HAS_AVX512}
    return [name for name, runs in builds.items() if runs]

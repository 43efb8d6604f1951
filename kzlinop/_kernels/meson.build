checked = get_option('bounds_checks')
directives = [
  'language_level=3',
  'cdivision=True',
  'wraparound=False',
  'auto_pickle=False',
  'boundscheck=' + (checked ? 'True' : 'False'),
  'initializedcheck=' + (checked ? 'True' : 'False'),
]
cython_args = ['--directive', ','.join(directives)]

# No -march=native, so that a wheel runs anywhere; no -ffast-math, which would hide NaN.
# The vector code is explicit; the compiler's own makes slow gathers of short rows.
common_args = cpp.get_supported_arguments(
  '-fno-math-errno',
  '-fno-tree-vectorize',
  '-fno-slp-vectorize',
  '-fno-strict-aliasing',
  '-ffp-contract=fast',
  '-Wno-psabi',
  '-Wno-unused-function',
  '-Wno-unused-but-set-variable',
) + [
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
  '-DKZ_BOUNDS_CHECKS=' + checked.to_int().to_string(),
]

builds = {'portable': []}
if host_machine.cpu_family() == 'x86_64'
  avx2 = ['-mavx2', '-mfma']
  vector_flags = {
    'avx2': avx2 + ['-DKZ_VECTOR_BYTES=32'],
    'avx512': avx2 + ['-mavx512f', '-mavx512vl', '-mavx512dq', '-DKZ_VECTOR_BYTES=64'],
  }
  foreach name : get_option('vector_builds')
    builds += {name: vector_flags[name]}
  endforeach
endif

foreach name, flags : builds
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    cpp_args: common_args + flags,
    dependencies: [numpy, openmp],
    override_options: ['cython_language=cpp'],
    subdir: 'kzlinop/_kernels',
    install: true,
  )
endforeach

py.extension_module(
  'cpu',
  'cpu.pyx',
  cython_args: cython_args,
  override_options: ['cython_language=cpp'],
  subdir: 'kzlinop/_kernels',
  install: true,
)

py.install_sources(
  '__init__.py', 'avx2.pyi', 'avx512.pyi', 'cpu.pyi', 'portable.pyi',
  subdir: 'kzlinop/_kernels',
)

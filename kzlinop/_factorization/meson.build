# Built once, for any CPU: the arithmetic that gains from vectors is done by the BLAS.
factorization_args = meson.get_compiler('c').get_supported_arguments(
  gnu + '-fno-math-errno',
  gnu + '-fcx-limited-range',  # operands are equilibrated, so complex products need no rescue
  '-Wno-unused-function',
) + ['-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION']

factorization_directives = [
  'language_level=3',
  'cdivision=True',
  'auto_pickle=False',
  'binding=False',
]

# From version 1.18, SciPy names the integer of its BLAS, which may have 64 bits.
blas_declarations = run_command(
  py, '-c',
  'import importlib.util, pathlib; scipy = pathlib.Path(importlib.util.find_spec("scipy").origin);'
  + ' print((scipy.parent / "linalg" / "cython_blas.pxd").read_text())',
  check: true,
).stdout()
if blas_declarations.contains('blas_int')
  declaration = 'from scipy.linalg.cython_blas cimport blas_int'
else
  declaration = 'ctypedef int blas_int'
endif
configure_file(
  input: 'blas_int.pxi.in',
  output: 'blas_int.pxi',
  configuration: {'DECLARATION': declaration},
)

py.extension_module(
  'compiled',
  'compiled.pyx',
  cython_args: [
    '--directive', ','.join(factorization_directives), '--include-dir', meson.current_build_dir(),
  ],
  c_args: factorization_args,
  dependencies: numpy,
  subdir: 'kzlinop/_factorization',
  install: true,
)

# Built once, for any CPU: the arithmetic that gains from vectors is done by the BLAS.
factorization_args = meson.get_compiler('c').get_supported_arguments(
  '-fno-math-errno',
  '-fcx-limited-range',  # operands are equilibrated, so complex products need no rescue
  '-Wno-unused-function',
) + ['-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION']

factorization_directives = [
  'language_level=3',
  'cdivision=True',
  'auto_pickle=False',
  'binding=False',
]

py.extension_module(
  'compiled',
  'compiled.pyx',
  cython_args: ['--directive', ','.join(factorization_directives)],
  c_args: factorization_args,
  dependencies: numpy,
  subdir: 'kzlinop/_factorization',
  install: true,
)

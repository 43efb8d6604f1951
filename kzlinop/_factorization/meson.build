# Built once, for any CPU: the arithmetic that gains from vectors is done by the BLAS.
factorization_args = meson.get_compiler('c').get_supported_arguments(
  '-fno-math-errno',
  '-fcx-limited-range',  # operands are equilibrated, so complex products need no rescue
  '-Wno-unused-function',
) + ['-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION']

foreach name : ['numeric', 'symbolic']
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: [
      '--directive', 'language_level=3,cdivision=True,binding=False,auto_pickle=False',
    ],
    c_args: factorization_args,
    dependencies: numpy,
    subdir: 'kzlinop/_factorization',
    install: true,
  )
endforeach

py.install_sources(
  '__init__.py',
  'arrays.py',
  'cholesky.py',
  'costs.py',
  'gram.py',
  'limits.py',
  'lu.py',
  'normal.py',
  'null_space.py',
  'numeric.pyi',
  'projector.py',
  'supernodes.py',
  'symbolic.pyi',
  subdir: 'kzlinop/_factorization',
)

project(
  'kzlinop',
  'c',
  'cpp',
  'cython',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4.0',
  default_options: ['buildtype=release', 'optimization=2', 'cpp_std=c++17'],
)

cpp = meson.get_compiler('cpp')
if cpp.get_id() not in ['gcc', 'clang', 'intel-llvm']
  error('kzlinop needs GCC or clang: its kernels use their vector extensions.')
endif

py = import('python').find_installation(pure: false)
openmp = dependency('openmp', required: get_option('openmp'))
numpy = declare_dependency(
  compile_args: '-I' + run_command(
    py, '-c', 'import numpy; print(numpy.get_include())', check: true,
  ).stdout().strip(),
)

python_sources = run_command(
  py, '-c',
  'import pathlib; print(*(p.as_posix() for p in pathlib.Path("kzlinop").rglob("*.py*")'
  + ' if p.suffix in (".py", ".pyi")))',
  check: true,
).stdout().split()
py.install_sources(python_sources, 'kzlinop/py.typed', preserve_path: true)

subdir('kzlinop/_kernels')
subdir('kzlinop/_factorization')

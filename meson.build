project(
  'kzlinop',
  'c',
  'cpp',
  'cython',
  version: '0.4.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4.0',
  default_options: ['buildtype=release', 'optimization=2', 'cpp_std=c++17'],
)

cpp = meson.get_compiler('cpp')
if cpp.get_id() not in ['gcc', 'clang', 'clang-cl', 'intel-llvm']
  error(
    'kzlinop needs GCC or clang: its kernels use their vector extensions. On Windows, set CC and',
    'CXX to clang-cl, or to the gcc and g++ of MinGW-w64.',
  )
endif
if cpp.sizeof('void*') < 8
  error('kzlinop needs a 64-bit Python and compiler.')
endif

windows = host_machine.system() == 'windows'
mingw_gcc = windows and cpp.get_id() == 'gcc'
# What goes before one of GCC's options.
gnu = cpp.get_id() == 'clang-cl' ? '/clang:' : ''

# Python on Windows does not look for DLLs on the PATH. So GCC's libraries are linked in, and
# clang's OpenMP, which is always a DLL, is used only on request.
if mingw_gcc
  add_project_link_arguments('-static', language: ['c', 'cpp'])
endif
openmp = dependency(
  'openmp', required: get_option('openmp').disable_auto_if(windows and not mingw_gcc),
)

py = import('python').find_installation(pure: false)
# A cross file names the target's headers, as it does for SciPy.
numpy_headers = meson.get_external_property('numpy-include-dir', '')
if numpy_headers == ''
  numpy_headers = run_command(
    py, '-c', 'import numpy; print(numpy.get_include())', check: true,
  ).stdout().strip()
endif
numpy = declare_dependency(compile_args: '-I' + numpy_headers)

python_sources = run_command(
  py, '-c',
  'import pathlib; print(*(p.as_posix() for p in pathlib.Path("kzlinop").rglob("*.py*")'
  + ' if p.suffix in (".py", ".pyi")))',
  check: true,
).stdout().split()
py.install_sources(python_sources, 'kzlinop/py.typed', preserve_path: true)

subdir('kzlinop/_kernels')
subdir('kzlinop/_factorization')

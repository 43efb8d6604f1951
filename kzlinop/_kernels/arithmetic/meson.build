arithmetic = custom_target(
  'arithmetic',
  input: 'table.pyx',
  output: 'table.cpp',
  depfile: 'table.cpp.dep',
  command: cython + ['--cplus', '--depfile', '@INPUT@', '--output-file', '@OUTPUT@'],
)
packed_arithmetic = custom_target(
  'packed_arithmetic',
  input: 'packed_table.pyx',
  output: 'packed_table.cpp',
  depfile: 'packed_table.cpp.dep',
  command: cython + ['--cplus', '--depfile', '@INPUT@', '--output-file', '@OUTPUT@'],
)

# The vector code is explicit; the compiler's own makes slow gathers of short rows.
arithmetic_args = common_args + [
  gnu + '-fno-tree-vectorize',
  gnu + '-fno-tree-slp-vectorize',
  gnu + '-ffp-contract=fast',
] + cpp.get_supported_arguments(
  '-Wno-psabi',
  '-Wno-unused-function',
  '-Wno-unused-but-set-variable',
  '-Wno-maybe-uninitialized',  # false alarms on vector lanes
)

# On Windows, GCC takes the stack for aligned to 32 bytes when it is not (its bug 54412). From
# binutils 2.38, the assembler can make that harmless.
unaligned = mingw_gcc ? ['-Wa,-muse-unaligned-vector-move'] : []

builds = {'portable': []}
if host_machine.cpu_family() == 'x86_64' and (not mingw_gcc or cpp.has_multi_arguments(unaligned))
  avx2 = ['-mavx2', '-mfma'] + unaligned
  vector_flags = {
    'avx2': avx2 + ['-DKZ_VECTOR_BYTES=32'],
    'avx512': avx2 + ['-mavx512f', '-mavx512vl', '-mavx512dq', '-DKZ_VECTOR_BYTES=64'],
  }
  foreach name : get_option('vector_builds')
    # AVX-512 takes only the dense rows, and leaves the rest to AVX2.
    builds += {'avx2': vector_flags['avx2']}
    builds += {name: vector_flags[name]}
  endforeach
endif

foreach build, flags : builds
  # Beside AVX2, the portable build serves few CPUs, so it is compiled for a quick install.
  tuned = build != 'portable' or 'avx2' not in builds
  # Packed rows are sparse, so AVX-512 has no table for them.
  tables = ['float64', 'float32', 'complex64', 'complex128'] + (build == 'avx512' ? [] : ['packed'])
  foreach table : tables
    name = build + '_' + table
    packed = table == 'packed'
    py.extension_module(
      name,
      packed ? packed_arithmetic : arithmetic,
      cpp_args: arithmetic_args + flags + [
        '-DKZ_SCALAR=' + (packed ? 'float64' : table),
        '-DKZ_TUNED=' + tuned.to_string(),
        '-DPyInit_' + (packed ? 'packed_table' : 'table') + '=PyInit_' + name,
      ],
      override_options: tuned ? [] : ['optimization=1'],
      subdir: 'kzlinop/_kernels/arithmetic',
      install: true,
    )
  endforeach
endforeach

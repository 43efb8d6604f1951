checked = get_option('bounds_checks')
directives = [
  'language_level=3',
  'binding=False',
  'cdivision=True',
  'wraparound=False',
  'auto_pickle=False',
  'emit_code_comments=False',
  'boundscheck=' + (checked ? 'True' : 'False'),
  'initializedcheck=' + (checked ? 'True' : 'False'),
]
cython_args = ['--directive', ','.join(directives)]
# Without the garbage collector, Cython takes a fifth less time.
cython = [
  py, '-c', 'import gc, runpy; gc.disable(); runpy.run_module("cython", run_name="__main__")',
  cython_args,
]

# No -march=native, so that a wheel runs anywhere; no -ffast-math, which would hide NaN.
common_args = [
  gnu + '-fno-math-errno',
  gnu + '-fno-strict-aliasing',
  '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION',
  '-DKZ_BOUNDS_CHECKS=' + checked.to_int().to_string(),
]

subdir('arithmetic')

# The bindings are built once. One run of Cython translates them all, as starting it takes
# longer than any of them.
bindings = [
  'passes', 'cgls', 'coordinates', 'arrays', 'steps', 'kernel', 'sampler', 'slices', 'tasks', 'cpu',
  'peel', 'ssor', 'substitution', 'minres',
  'cores', 'team', 'packed', 'packed_passes',
]
interfaces = files(
  'arrays.pxd', 'cpu.pxd', 'jobs.pxd', 'kernel.pxd', 'ritz.pxd', 'steps.pxd', 'tasks.pxd',
  'cores.pxd', 'formulas.pxd', 'packed.pxd', 'packed_jobs.pxd', 'team.pxd',
  'bounded.pxi', 'scalars.pxi',
)
sources = []
outputs = []
foreach name : bindings
  sources += name + '.pyx'
  outputs += name + '.c'
endforeach
translated = custom_target(
  'bindings',
  input: sources,
  output: outputs,
  depend_files: interfaces,
  command: cython + ['@INPUT@', '--output-file', '@OUTDIR@'],
)

# Only these have loops that matter.
levels = {
  'sampler': '2', 'team': '2', 'coordinates': '2', 'peel': '2', 'ssor': '2', 'substitution': '2',
  'minres': '3',  # which unrolls its short inner loops
}
index = 0
foreach name : bindings
  py.extension_module(
    name,
    translated[index],
    c_args: common_args,
    dependencies: name == 'cpu' ? openmp : numpy,
    override_options: ['optimization=' + levels.get(name, '1')],
    subdir: 'kzlinop/_kernels',
    install: true,
  )
  index += 1
endforeach

foreach name : ['active_set', 'proximal']
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    c_args: common_args + [gnu + '-fno-trapping-math'],
    dependencies: numpy,
    override_options: ['optimization=3'],  # which vectorizes their plain loops
    subdir: 'kzlinop/_kernels',
    install: true,
  )
endforeach

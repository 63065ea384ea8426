cc = meson.get_compiler('c')

# vector.c asks for each fused multiply-add by name. Any further contraction would break
# the error-free sums in precise_multiply.
exact = cc.get_supported_arguments('-ffp-contract=off')

variants = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and cc.links(
  'int main(void) { return __builtin_cpu_supports("avx512f"); }',
  name: 'run-time processor detection',
)
  variants += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mfma']}
endif

variant_libraries = []
foreach name, flags : variants
  variant_libraries += static_library(
    'vector_' + name,
    'vector.c',
    c_args: exact + flags + ['-DVARIANT=' + name],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

checks = get_option('boundscheck') ? 'True' : 'False'
# Cython is run by hand. Meson's own support for it first compiles a probe against the python3
# that pkg-config knows, which in a conda environment is the system's, and then gives up.
cython = [
  py, '-m', 'cython', '--fast-fail', '--depfile',
  '-Xlanguage_level=3',
  '-Xboundscheck=' + checks,
  '-Xinitializedcheck=' + checks,
  '-Xwraparound=False',
  '-Xcdivision=True',
]
if get_option('werror')
  cython += '-Werror'
endif
# Cython's own boilerplate leaves these.
generated = cc.get_supported_arguments('-Wno-unused-parameter', '-Wno-unused-function')
if variants.has_key('avx2')
  generated += '-DX86_VARIANTS'
endif

# Cython's memoryview code is compiled once, for all the modules.
shared = custom_target(
  'cython_shared.c',
  output: 'cython_shared.c',
  command: [py, '-m', 'cython', '-3', '--generate-shared', '@OUTPUT@'],
)
py.extension_module(
  'cython_shared',
  shared,
  c_args: generated,
  install: true,
  subdir: 'uvlearn/_kernels',
)
cython += '--shared=uvlearn._kernels.cython_shared'

py.install_sources('__init__.py', subdir: 'uvlearn/_kernels')
foreach name : [
  'simd', 'labels', 'reader', 'gram', 'basis', 'residuals', 'between', 'cells', 'factors',
  'systems', 'traces', 'blend', 'window', 'structure', 'couplings', 'batches', 'sparse_rows',
  'merging', 'shocks', 'noise', 'rests', 'waves', 'metric', 'symmetric', 'variances', 'inference',
]
  source = custom_target(
    name + '.c',
    input: name + '.pyx',
    output: name + '.c',
    depfile: name + '.c.dep',
    command: cython + ['@INPUT@', '-o', '@OUTPUT@'],
  )
  py.extension_module(
    name,
    name == 'simd' ? [source, 'dispatch.c'] : source,
    c_args: generated,
    link_with: name == 'simd' ? variant_libraries : [],
    install: true,
    subdir: 'uvlearn/_kernels',
  )
  py.install_sources(name + '.pyi', subdir: 'uvlearn/_kernels')
endforeach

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
directives = [
  '-Xlanguage_level=3',
  '-Xboundscheck=' + checks,
  '-Xinitializedcheck=' + checks,
  '-Xwraparound=False',
  '-Xcdivision=True',
]

py.extension_module(
  'simd',
  ['simd.pyx', 'dispatch.c'],
  c_args: variants.has_key('avx2') ? ['-DX86_VARIANTS'] : [],
  cython_args: directives,
  link_with: variant_libraries,
  install: true,
  subdir: 'uvlearn/_kernels',
)
py.install_sources('__init__.py', 'simd.pyi', subdir: 'uvlearn/_kernels')

foreach name : ['labels', 'rows', 'between', 'factors', 'systems', 'traces', 'inference']
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: directives,
    install: true,
    subdir: 'uvlearn/_kernels',
  )
  py.install_sources(name + '.pyi', subdir: 'uvlearn/_kernels')
endforeach

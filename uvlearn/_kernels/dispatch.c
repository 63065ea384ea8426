#include "vector.h"

extern const Vector vector_baseline, vector_avx2, vector_avx512;

const Vector *const *supported_variants(void) {
#ifdef X86_VARIANTS
    static const Vector *const all[] = {&vector_avx512, &vector_avx2, &vector_baseline, NULL};
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return all + 2;
    return __builtin_cpu_supports("avx512f") ? all : all + 1;
#else
    static const Vector *const all[] = {&vector_baseline, NULL};
    return all;
#endif
}

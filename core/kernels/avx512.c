/* The kernels for x86-64 processors with AVX-512. */
#ifdef __x86_64__
#define VARIANT avx512
#define TARGET "avx2,fma,avx512f,avx512dq,avx512vl"
#define LANES 8
#include "kernels.h"
#endif

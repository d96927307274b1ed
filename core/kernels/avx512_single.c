/* The kernels in single precision, for x86-64 processors with AVX-512. */
#ifdef __x86_64__
#define VARIANT avx512_single
#define SINGLE_PRECISION
#define TARGET "avx2,fma,avx512f,avx512dq,avx512vl"
#define LANES 16
#include "kernels.h"
#endif

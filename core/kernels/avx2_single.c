/* The kernels in single precision, for x86-64 processors with AVX2. */
#ifdef __x86_64__
#define VARIANT avx2_single
#define SINGLE_PRECISION
#define TARGET "avx2,fma"
#define LANES 8
#include "kernels.h"
#endif

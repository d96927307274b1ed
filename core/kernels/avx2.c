/* The kernels for x86-64 processors with AVX2. */
#ifdef __x86_64__
#define VARIANT avx2
#define TARGET "avx2,fma"
#define LANES 4
#include "kernels.h"
#endif

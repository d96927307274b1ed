/* The kernels for any processor. The compiler splits each vector into those that it has. */
#define VARIANT baseline
#define LANES 4
#include "kernels.h"

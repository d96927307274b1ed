/* All kernels. Each .c file but module.c compiles one VARIANT of them, with LANES values of type
 * Real in a vector and the compiler's TARGET options. core/numerics/native.py selects one. */
#ifdef SINGLE_PRECISION
#include <immintrin.h>
#endif
#include <omp.h>
#include <string.h>
#include <tgmath.h>
#undef I /* from complex.h */

#define PRAGMA_TEXT(...) _Pragma(#__VA_ARGS__)
#define PRAGMA(...) PRAGMA_TEXT(__VA_ARGS__)
#pragma GCC diagnostic ignored "-Wpsabi" /* functions that pass vectors are always inlined */
#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
PRAGMA(GCC target(TARGET))
#endif

#include "legendre.h"

/* The long loops that follow spill fewer registers with these options, and those above more. */
#ifndef __clang__
#pragma GCC optimize("schedule-insns", "sched-pressure")
#endif
#include "filter.h"
#include "stage.h"
#include "viscosity.h"
#ifndef SINGLE_PRECISION
#include "spectral.h"
#endif

const long JOIN(lanes, VARIANT) = LANES;

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

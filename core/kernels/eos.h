/* The equation of state, solved for x = (1 − β)^¼ so that 1 − β keeps its precision. */
#ifndef EOS_H
#define EOS_H

#include "grid.h"

/* One Newton step on k x (c + x⁴)/2 + x⁴ = 1, given ck = c k, in the precision of its arguments. */
#define NEWTON(k, ck, x) ((1 + x * x * x * x * (3 + 2 * k * x)) * 2 / SLOPE(k, ck, x))
#define SLOPE(k, ck, x) (x * x * x * (5 * k * x + 8) + ck)

/* Solve β / [(1−β)^¼ (1−β/2)] = k, which is that polynomial with c = 1; W in place of E makes
 * c = 5/3. It is convex and the first guess is exact in both limits, so three steps give 1 − β to
 * better than 1e-8 at every k. The first two need only single precision, which divides faster. */
INLINE void solve_roots_from_energy(const Real *restrict k, Real *restrict x, long count, Real c)
{
    const float curvature = (float)(c + 2) / 8;
    VECTORISED for (long i = 0; i < count; i++) {
        const float k32 = (float)minimum(k[i], 1e7f), ck32 = (float)c * k32;
        float root = (1 + 0.125f * k32) / (1 + k32 * (curvature + 0.0625f * ck32));
        root = NEWTON(k32, ck32, root);
        /* As a correction, the second step has less rounding error. */
        const float fourth = root * root * root * root;
        x[i] = root - (k32 * root * ((float)c + fourth) + 2 * (fourth - 1))
                          / SLOPE(k32, ck32, root);
    }
    VECTORISED for (long i = 0; i < count; i++) x[i] = NEWTON(k[i], c * k[i], x[i]);
}

/* The same with Π known in place of E: β / (1−β)^¼ = k, that is k x + x⁴ = 1. */
INLINE Real solve_root_from_pressure(Real k)
{
    Real x = 1 / maximum(k, 1);
    for (int step = 0; step < 7; step++)
        x = (1 + 3 * square(x * x)) / (k + 4 * x * x * x);
    return x;
}

#endif

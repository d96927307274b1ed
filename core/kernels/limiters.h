/* Limiters keep the equations integrable where the grid or the step does not resolve them. They are
 * not physics. totals.h measures the effect of each. */
#ifndef LIMITERS_H
#define LIMITERS_H

#include "grid.h"

/* A safe divisor: x above `floor`, and a smooth function ≥ `floor`/2 below it. */
INLINE Real divisor(Real x, Real floor, Real per_floor)
{
    Real deficit = minimum(maximum(floor - x, 0), floor);
    return maximum(x, 0) + deficit * deficit * (0.5f * per_floor);
}

/* d divisor/dx */
INLINE Real divisor_slope(Real x, Real per_floor)
{
    return minimum(maximum(x * per_floor, 0), 1);
}

/* The factor that limits a rate r/τ to less than 1/τ. It tends to 1 − r² for small r. */
INLINE Real rate_limit_factor(Real r) { return (1 + r) / (1 + r + r * r); }

/* |∂ln s/∂t| from heating, which in cold, near-empty cells can exceed 1/dt for any step. */
INLINE Real heating_rate(Real net_heat, Real per_s)
{
    return 0.5f * fabs(net_heat) * square(per_s);
}
INLINE Real heating_limit_factor(const Model *m, Real rate)
{
    return rate_limit_factor(m->heating_time * rate);
}

/* Q⁻ after the support limiter, and the fraction of the net cooling that a step does not
 * resolve. Its complement would lose the flux to rounding where the heating is far larger. */
typedef struct { Real flux, unresolved; } Cooling;

/* Q⁻ is divided by `suppression`, so that gas does not cool below the scale height that the grid
 * resolves. Stiff cooling is moved toward its equilibrium, where Q⁻ equals the heating, by the
 * factor rate_limit_factor(stiffness/suppression). The two caps prevent an overflow. */
INLINE Cooling limit_cooling(const Model *m, Real flux, Real per_e, Real slip2)
{
    const Real rate = flux * per_e;
    const Real thinness = minimum(m->support * slip2 * per_e, 1e3f);
    const Real suppression = 1 + m->support_time * rate * square(square(square(thinness)));
    const Real stiffness = m->thermal_time * 4 * rate;
    const Real per_suppression = 1 / suppression, r = minimum(stiffness * per_suppression, 1e18f);
    return (Cooling){flux * per_suppression, r * r / (1 + r + r * r)};
}

/* The emitted flux of gas that is heated at the rate `heat`, capped at `eddington_flux`. */
INLINE Real limit_flux(Cooling cooling, Real heat, Real eddington_flux)
{
    return minimum(cooling.flux + (heat - cooling.flux) * cooling.unresolved, eddington_flux);
}

/* min(∇·v, 0) for the shock viscosity, capped at `shock_cap` in magnitude. */
INLINE Real cap_compression(const Model *m, Real div_v)
{
    return maximum(minimum(div_v, 0), -m->shock_cap);
}

/* Without the cap, the drag would stop cold, fast gas within one step. */
INLINE Real cap_drag(const Model *m, Real rate) { return minimum(rate, m->drag_cap); }

/* The rate at which new matter replaces the tracer of a near-empty cell. */
INLINE Real cap_mixing(const Model *m, Real rate) { return minimum(rate, m->tracer_rate); }

/* The tracer's overshoot beyond [0, 1], which is relaxed to 0. No other field depends on it. */
INLINE Real tracer_overshoot(Real a) { return a - minimum(maximum(a, 0), 1); }

#endif

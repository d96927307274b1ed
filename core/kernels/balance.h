/* The sum of the terms at one point, with the limiters and the dissipation's corrections. */
#ifndef BALANCE_H
#define BALANCE_H

#include "terms.h"

/* Sources that restore what the filter and the viscosity removed at the start of the step. */
typedef struct { Real half_mass, half_energy, heat; Vector momentum; } Corrections;

typedef struct {
    Rates rates;                       /* without `s_heating_rate` */
    Exchange exchange;
    Real shock_stress;
    Real numerical_heat, dissipated; /* from the scheme alone, and in all */
    Real heat, flux;                 /* all gains of E, and its loss by radiation */
    Real heat_factor;                  /* the fraction of heat − flux that a step resolves */
    Real refill_q, refill_s;         /* the floors' sources */
    Real local_rate;                 /* the fastest rate that involves no transport */
} Balance;

/* The net heating's contribution to ∂s/∂t. tendencies.h adds it in a separate short loop, because
 * this division would stall every iteration of the long loop. */
INLINE Real s_heating_rate(const Model *m, Real net_heat, Real per_s)
{
    return 0.5f * net_heat * per_s * heating_limit_factor(m, heating_rate(net_heat, per_s));
}

INLINE Balance compute_balance(const Model *m, const Point *p, const Features parts,
                               const Corrections correction)
{
    Balance b;
    const Exchange e = b.exchange = sum_exchanges(m, p, parts);
    const Shock shock = shock_viscosity(m, p);
    b.shock_stress = shock.stress;

    const Real restored_kinetic =
        dot(p->u, minus(correction.momentum, times(correction.half_mass, p->u)));
    b.numerical_heat = correction.heat - m->conserving * restored_kinetic + shock.dissipated;
    b.dissipated = b.numerical_heat + e.dissipated;
    const Real other_heat = m->heating * b.dissipated + e.heat;
    const Radiation fluxes = radiation(m, p, other_heat);
    b.heat = other_heat + fluxes.from_star, b.flux = fluxes.flux;
    const Real heat_rate = parts.polytropic ? 0 : heating_rate(b.heat - b.flux, p->per_s);
    b.heat_factor = heating_limit_factor(m, heat_rate);

    b.refill_q = m->refill * (p->safe_q - p->q);
    b.refill_s = m->refill * (p->safe_s - p->s);
    const Real gain_q = (0.5f * e.mass + correction.half_mass) * p->per_q + b.refill_q;
    const Real dilution = gain_q * p->per_q, per_sigma = square(p->per_q);
    const Vector force = times(p->per_q, plus(e.momentum, correction.momentum));
    const Rates local = {
        .q = gain_q,
        .w = plus(minus(force, times(e.braking + dilution, p->w)), shock.w),
        .s = correction.half_energy * p->per_s + b.refill_s,
        .a = (1 - p->a) * cap_mixing(m, e.accreted * per_sigma)
           - m->tracer_rate * tracer_overshoot(p->a)
           - (parts.dragged ? p->a * cap_mixing(m, (e.mass - e.accreted) * per_sigma) : 0),
    };
    b.rates = add_rates(sum_dynamics(m, p, parts), local);

    /* The drag is quadratic in u, so it damps a disturbance at twice its rate. */
    b.local_rate = heat_rate * b.heat_factor + 2 * dilution + 2 * e.braking - m->friction
                 + m->depletion
                 - 2 * m->shock * square(m->l_max) * cap_compression(m, p->div_v);
    return b;
}

#endif

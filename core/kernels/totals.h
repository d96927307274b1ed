/* Each point's contribution to the totals: budgets, step limits and limiter statistics. */
#ifndef TOTALS_H
#define TOTALS_H

#include "balance.h"

/* Kinetic and potential energy. */
INLINE Real mechanical_energy(const Point *p)
{
    const Vector root_momentum = plus(p->w, times(p->q, p->star.v));
    return 0.5f * dot(root_momentum, root_momentum) + square(p->q) * p->potential;
}

/* The physical sources and torques, which define the expected totals, and the floors' gains. */
INLINE void add_gains(Real *sums, const Model *m, const Point *p, const Balance *b,
                      const int polytropic)
{
    const Exchange e = b->exchange;
    const Vector inflow_momentum = plus(e.momentum, times(e.mass, p->star.v));
    const Vector potential_force = times(square(p->q) * p->star.spin_r, rotate_90(p->star.v));
    /* A polytrope's E follows its Σ, so the sink removes E at γ times its rate. */
    const Real thermal_gain = polytropic
        ? p->thermal * (m->polytrope_gamma * e.mass * square(p->per_q) - p->pi_per_e * m->depletion)
        : b->heat - b->flux;
    TOTAL(GAIN_MASS) += p->area * e.mass;
    const Vector force =
        minus(plus(inflow_momentum, potential_force), times(e.braking * p->q, p->w));
    add_moment(sums, TORQUE_X, p->r, times(p->area, force));
    TOTAL(GAIN_ENERGY) += p->area * (e.work + thermal_gain - b->dissipated);
    TOTAL(FLOOR_MASS) += p->area * 2 * p->q * b->refill_q;
    TOTAL(FLOOR_ENERGY) += p->area * 2 * p->s * b->refill_s;
    TOTAL(MASS_TENDENCY) += p->area * 2 * p->q * b->rates.q;
}

/* The square of the fastest rate at a point, on a grid of angular velocity `frame`.
 * A wave has at most l_max crests around a great circle, and m_max around a parallel. */
INLINE Real rate_squared(const Model *m, const Point *p, const Balance *b, Real frame)
{
    const Real zonal_ratio = minimum(m->order_ratio * p->per_sin_t, 1);
    const Vector drift = {p->v.t, zonal_ratio * (p->v.p - frame * p->sin_t)};
    const Real sound = m->sound_factor * sqrt((1 + p->pi_per_e) * p->pi_per_sigma);
    return square(m->l_max * (sqrt(dot(drift, drift)) + sound))
         + square(m->local_weight * b->local_rate);
}

/* The inputs of step control: the maximum rates in this frame and at ± `frame_step`, the flow
 * speed, and the numerical heating. */
INLINE void add_step_limit(Real *sums, const Model *m, const Point *p, const Balance *b)
{
    TOTAL(RATE_SLOWER) =
        maximum(TOTAL(RATE_SLOWER), rate_squared(m, p, b, m->frame - m->frame_step));
    TOTAL(RATE) = maximum(TOTAL(RATE), rate_squared(m, p, b, m->frame));
    TOTAL(RATE_FASTER) =
        maximum(TOTAL(RATE_FASTER), rate_squared(m, p, b, m->frame + m->frame_step));
    TOTAL(ENERGY) += p->area * (mechanical_energy(p) + p->thermal);
    TOTAL(SLIP) += p->area * p->slip2;
    TOTAL(SLIP_FOURTH) += p->area * p->slip2 * dot(p->u, p->u);
    TOTAL(NUMERICAL_HEAT) += p->area * b->numerical_heat;
    TOTAL(DISSIPATED) += p->area * b->dissipated;
}

/* The maximum damping rate from cooling and braking. These act on whole latitude rings, so a step
 * must resolve them fully. Where the support limiter acts, Q⁻ ∝ E⁹. */
INLINE void add_damping(Real *sums, const Model *m, const Point *p, const Balance *b)
{
    const Real flux_fraction = p->cooling.flux / maximum(p->full_flux, 1e-37f);
    const Real eddington = m->eddington * maximum(p->raw_g, m->min_gravity);
    const Real dflux_dln_e = p->dlnpi_dlnk * eddington / (1.5f * p->pi_per_e); /* ∂Q⁻/∂ln E */
    const Real limited = square(flux_fraction) * dflux_dln_e
                         + 9 * (1 - flux_fraction) * p->cooling.flux;
    const Real cooling = m->cooling * (1 - p->cooling.unresolved) * limited * square(p->per_s);
    TOTAL(DAMPING) = maximum(TOTAL(DAMPING), cooling + 2 * b->exchange.braking + m->depletion);
}

/* The maximum H/R = 5Π/gΣ. Points below a floor are skipped: they measure grid-scale noise. */
INLINE void add_thickness(Real *sums, const Point *p)
{
    const Real deficit = maximum(p->safe_q - p->q, p->safe_s - p->s);
    TOTAL(THICKNESS) = maximum(TOTAL(THICKNESS), deficit > 0 ? 0 : 5 / p->weight_per_pi);
}

/* The layer's mass, J and energy. The kinetic components refer to the star's axis. */
INLINE void add_contents(Real *sums, const Point *p)
{
    const Vector root_momentum = plus(p->w, times(p->q, p->star.v));
    const Real zonal = p->potential > 0
        ? 0.25f * square(dot(root_momentum, p->star.v)) / p->potential : 0.5f * square(p->w.p);
    TOTAL(MASS) += p->area * square(p->q);
    add_moment(sums, J_X, p->r, times(p->area * p->q, root_momentum));
    TOTAL(ENERGY) += p->area * (mechanical_energy(p) + p->thermal);
    TOTAL(KINETIC_P) += p->area * zonal;
    TOTAL(KINETIC_T) += p->area * (0.5f * dot(root_momentum, root_momentum) - zonal);
}

/* The flux for light curves. Without cooling it is the Q⁻ of the current state. */
INLINE Real emitted_flux(const Model *m, const Point *p, const Balance *b)
{
    return b->flux + (1 - m->cooling) * p->full_flux;
}

/* The effect of each limiter. */
INLINE void add_limiters(Real *sums, const Model *m, const Point *p, const Balance *b)
{
    const Real area = p->area, flux = emitted_flux(m, p, b), drag = drag_rate(m, p);
    const Real overmixing = b->exchange.mass * square(p->per_q) - m->tracer_rate;
    TOTAL(RADIATED) += area * flux;
    TOTAL(UNLIMITED_FLUX) += area * p->full_flux;
    TOTAL(SUPPORT_WITHHELD) += area * m->cooling * (p->full_flux - p->cooling.flux);
    TOTAL(COOLING_WITHHELD) += area * m->cooling * fabs(flux - p->cooling.flux);
    TOTAL(EXCHANGED) += area * (fabs(b->heat) + fabs(flux));
    TOTAL(HEATING_WITHHELD) += area * fabs(b->heat - b->flux) * (1 - b->heat_factor);
    TOTAL(DRAG_POWER) += area * drag * p->slip2;
    TOTAL(DRAG_WITHHELD) += area * (drag - cap_drag(m, drag)) * p->slip2;
    TOTAL(UNBOUND_AREA) += p->raw_g > m->min_gravity ? 0 : area;
    TOTAL(CAVITY_AREA) += maximum(p->safe_q - p->q, p->safe_s - p->s) > 0 ? area : 0;
    TOTAL(TRACER_LIMITED_AREA) +=
        maximum(fabs(tracer_overshoot(p->a)) - 0.01f, overmixing) > 0 ? area * m->tracer : 0;
    TOTAL(SHOCK_CAPPED_AREA) += p->div_v < -m->shock_cap ? area : 0;
}

#endif

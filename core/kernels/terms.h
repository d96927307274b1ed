/* The physics: one function for each term of core/physics/equations.py, under the same name.
 * They follow from Σ = q², E = s² and v = w/q + v_NS. docs/adding-a-term.md shows how to add
 * one. */
#ifndef TERMS_H
#define TERMS_H

#include "point.h"

/* A term's contribution to ∂/∂t of the solver's fields. */
typedef struct { Real q; Vector w; Real s, a; } Rates;

/* A term's exchange with the disc or the star, per unit area and time. balance.h converts the sum
 * to rates and totals.h adds it to the budgets, so such a term needs no other code. */
typedef struct {
    Real mass;       /* matter that arrives */
    Real accreted;   /* the part of it that the tracer marks */
    Vector momentum;   /* its momentum relative to the star */
    Real braking;    /* the rate at which u decays */
    Real work;       /* kinetic and potential energy that comes from outside the layer */
    Real dissipated; /* kinetic energy that becomes heat */
    Real heat;       /* thermal energy that comes from outside the layer */
} Exchange;

/* Each of q, s and w decays at half the rate of its square. */
INLINE Rates decay_rates(const Point *p, Real rate)
{
    return (Rates){-0.5f * rate * p->q, times(-0.5f * rate, p->w), -0.5f * rate * p->s, 0};
}

/* −∇·(Σv), −(v·∇)v, −∇·(Ev) and −v·∇a, in the frame of the rotating grid.
 * Velocities in cavities are too noisy to advect the tracer. */
INLINE Rates advection(const Model *m, const Point *p)
{
    const Vector grid = {0, m->frame * p->sin_t}, drift = minus(p->v, grid);
    const Rates expansion = decay_rates(p, p->div_v);
    return (Rates){
        .q = expansion.q - dot(drift, p->grad_q),
        .w = plus(minus(expansion.w, p->advected_w), times(m->frame, p->dphi_w)),
        .s = expansion.s - dot(drift, p->grad_s),
        .a = dot(minus(grid, times(p->q_slope, p->v)), p->grad_a),
    };
}

/* Advecting v_NS gives (v·∇)v_NS = Ω_r r̂×v. −∇ΔΦ cancels the part in v_NS, and the part in u
 * remains as a Coriolis term. */
INLINE Rates star_potential(const Model *m, const Point *p)
{
    return (Rates){.w = times(-p->star.spin_r * p->q_ratio, rotate_90(p->w))};
}

/* −∇Π/Σ and −Π∇·v. The chain rule saves transforms of Π. As β depends only on k ∝ g^¼ q^(5/2)/s²,
 *     ∇ln Π = 2 (1 − b) ∇s/s + (5/2) b ∇q/q + (b/4) ∇g/g,    b = ∂ln Π/∂ln k at fixed E.
 * By ∇|v|²/2 = (v·∇)v − (∇×v) r̂×v, the lift −q∇g/2 is v·∇w − Ω_r r̂×w − (∇×w) r̂×v − (v·u) ∇q,
 * whose last term joins the others in ∇q. `spin_in_gravity` adds q∇ΔΦ = −q Ω_r r̂×v_NS. */
INLINE Rates pressure(const Model *m, const Point *p, const int polytropic)
{
    if (polytropic) {
        const Real q_factor = p->q_slope * 2 * m->polytrope_gamma * p->pi_per_sigma;
        return (Rates){.w = times(-q_factor, p->grad_q)};
    }
    const Vector w_effective = plus(p->w, times(m->spin_in_gravity * p->q, p->star.v));
    const Vector lift =
        minus(minus(p->advected_w, times(p->star.spin_r, rotate_90(w_effective))),
              times(p->curl_w, rotate_90(p->v)));
    const Real lift_factor = -2 * p->pi_per_sigma * p->dlnpi_dg;
    const Real s_factor = 2 * p->pi_per_e * p->per_q * p->s * (1 - p->dlnpi_dlnk * p->s_ratio);
    const Real q_factor =
        p->q_slope * (2.5f * p->pi_per_sigma * p->dlnpi_dlnk - lift_factor * dot(p->v, p->u));
    const Vector force = plus(plus(times(q_factor, p->grad_q), times(s_factor, p->grad_s)),
                              times(lift_factor, lift));
    return (Rates){.w = times(-1, force), .s = -0.5f * p->pi_per_e * p->div_v * p->s};
}

/* −Σ/t_depl, and −E/t_depl unless `settling` replaces that. stage.h includes a sink of all totals
 * in the budgets. */
INLINE Rates depletion(const Model *m, const Point *p)
{
    Rates rates = decay_rates(p, m->depletion);
    rates.s = decay_rates(p, m->depletion - m->settling).s;
    return rates;
}

/* The rest of the complete equations' sink: matter leaves cold and co-rotating. The energy that
 * remains counts as work, because stage.h has counted it as lost. */
INLINE Exchange settling(const Model *m, const Point *p)
{
    const Real kinetic_loss = 0.5f * m->settling * p->slip2;
    return (Exchange){
        .work = kinetic_loss + m->settling * p->thermal,
        .dissipated = kinetic_loss,
        .heat = -m->settling * m->disc_energy * square(p->q),
    };
}

/* Matter that arrives with the velocity v_new and the specific energy e_d, and mixes in. */
INLINE Exchange inflow(const Model *m, const Point *p, Real mass, Vector v_new)
{
    const Vector relative = minus(v_new, p->v);
    return (Exchange){
        .mass = mass,
        .momentum = times(mass, minus(v_new, p->star.v)),
        .work = mass * (0.5f * dot(v_new, v_new) + p->potential),
        .dissipated = 0.5f * mass * dot(relative, relative),
        .heat = mass * m->disc_energy,
    };
}

/* S, from the disc. */
INLINE Exchange accretion(const Model *m, const Point *p)
{
    Exchange e = inflow(m, p, m->source * p->belt, (Vector){0, m->disc_speed * p->sin_t});
    e.accreted = e.mass;
    return e;
}

/* Σ₀/t_depl, from the star. */
INLINE Exchange kept_background(const Model *m, const Point *p)
{
    return inflow(m, p, m->background, p->star.v);
}

/* A force −rate · Σu, whose work heats the layer. */
INLINE Exchange braking(const Point *p, Real rate)
{
    return (Exchange){
        .braking = rate,
        .work = -rate * p->q * dot(p->w, p->star.v),
        .dissipated = rate * p->slip2,
    };
}

/* −u/t_fric */
INLINE Exchange friction(const Model *m, const Point *p) { return braking(p, m->friction); }

/* (4/5) α g |u| Σ/Π, before its cap. */
INLINE Real drag_rate(const Model *m, const Point *p)
{
    return (Real)0.8 * m->drag * p->weight_per_pi * sqrt(dot(p->u, p->u));
}

/* The stress α ρ |u| u. */
INLINE Exchange drag(const Model *m, const Point *p, const int dragged)
{
    return braking(p, dragged ? cap_drag(m, drag_rate(m, p)) : 0);
}

/* Q_NS − Q⁻. The limiters of Q⁻ depend on `other_heat`, the heating by the other terms. */
typedef struct { Real from_star, flux; } Radiation;
INLINE Radiation radiation(const Model *m, const Point *p, Real other_heat)
{
    const Real eddington = m->eddington * maximum(p->raw_g, m->min_gravity);
    const Real flux = limit_flux(p->cooling, other_heat + m->star_flux, eddington);
    return (Radiation){m->cooling * m->star_flux, m->cooling * flux};
}

/* q · stress is added to Π. The caller subtracts ∇stress from ∂w/∂t, in spectral space. */
typedef struct { Real stress, dissipated; Vector w; } Shock;
INLINE Shock shock_viscosity(const Model *m, const Point *p)
{
    const Real stress = m->shock * cap_compression(m, p->div_v) * p->div_v * p->safe_q;
    return (Shock){stress, -stress * p->q_div_v, times(-p->q_slope * p->per_q * stress, p->grad_q)};
}

INLINE Rates add_rates(Rates a, Rates b)
{
    return (Rates){a.q + b.q, plus(a.w, b.w), a.s + b.s, a.a + b.a};
}

INLINE Exchange add_exchange(Exchange a, Exchange b)
{
    return (Exchange){a.mass + b.mass, a.accreted + b.accreted, plus(a.momentum, b.momentum),
                      a.braking + b.braking, a.work + b.work, a.dissipated + b.dissipated,
                      a.heat + b.heat};
}

/* The terms that act on the fields directly. */
INLINE Rates sum_dynamics(const Model *m, const Point *p, const Features parts)
{
    Rates sum = advection(m, p);
    sum = add_rates(sum, star_potential(m, p));
    sum = add_rates(sum, pressure(m, p, parts.polytropic));
    return add_rates(sum, depletion(m, p));
}

/* The terms that exchange matter or momentum with the disc or the star. */
INLINE Exchange sum_exchanges(const Model *m, const Point *p, const Features parts)
{
    Exchange sum = accretion(m, p);
    sum = add_exchange(sum, kept_background(m, p));
    if (parts.dragged) sum = add_exchange(sum, settling(m, p));
    sum = add_exchange(sum, friction(m, p));
    return add_exchange(sum, drag(m, p, parts.dragged));
}

#endif

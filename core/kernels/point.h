/* The inputs of the equations' terms at one grid point. */
#ifndef POINT_H
#define POINT_H

#include "closure.h"

typedef struct {
    Direction r;
    Real sin_t, per_sin_t, area;
    Star star;
    Real potential;                 /* ΔΦ = |v_NS|²/2 */
    Real belt;                      /* the source S over Ṁ */

    Real q, s, a;                   /* √Σ, √E and the tracer */
    Vector w, u, v;                   /* u = v − v_NS, and w = q u */
    Real slip2;                     /* Σ|u|² */
    Vector grad_q, grad_s, grad_a, dphi_w;
    Real curl_w, div_v, q_div_v;
    Vector advected_w;                /* v·∇w */

    Real safe_q, safe_s;            /* q and s, bounded away from 0 by the floors */
    Real per_q, per_s, q_slope;     /* their inverses, and ∇safe_q over ∇q */
    Real q_ratio, s_ratio;          /* q/safe_q and ∂ln safe_s/∂ln s: 1, except below a floor */

    Real thermal, pi_per_e, pi_per_sigma, weight_per_pi; /* E, Π/E, Π/Σ and gΣ/Π */
    Real dlnpi_dlnk, dlnpi_dg;
    Real raw_g, full_flux;          /* g before its bound, and Q⁻ before its limiters */
    Cooling cooling;
} Point;

/* The features that a specialised copy of the loop includes. */
typedef struct { int polytropic, floored, dragged, tilted; } Features;

/* Load point i of tile t. */
INLINE Point load_point(const Tile t, const Model *m, const Features parts, const Closure *c,
                        long i)
{
    Point p;
    p.r = DIRECTION, p.sin_t = TABLE(sin_t), p.per_sin_t = TABLE(per_sin_t), p.area = TABLE(area);
    p.star = star_rotation(m, p.r);
    p.potential = 0.5f * dot(p.star.v, p.star.v);
    p.belt = TABLE(belt);

    p.q = AT(Q), p.s = parts.polytropic ? 1 : AT(S), p.a = AT(A);
    p.safe_q = parts.floored ? divisor(p.q, m->q_floor, 1 / m->q_floor) : p.q;
    p.safe_s = parts.floored && !parts.polytropic
        ? divisor(p.s, TABLE(s_floor), TABLE(per_s_floor)) : p.s;
    p.q_slope = parts.floored ? divisor_slope(p.q, 1 / m->q_floor) : 1;
    p.per_q = c->per_q[i], p.per_s = c->per_s[i];
    const Real s_ratio = divisor_slope(p.s, TABLE(per_s_floor)) * p.s * p.per_s;
    p.q_ratio = parts.floored ? 1 + m->conserving * (p.q * p.per_q - 1) : 1;
    p.s_ratio = parts.floored ? 1 + m->conserving * (s_ratio - 1) : 1;

    p.w = (Vector){AT(W_T), AT(W_P)};
    p.u = times(p.per_q, p.w);
    p.v = plus(p.u, p.star.v);
    p.slip2 = dot(p.w, p.w);
    p.grad_q = (Vector){AT(DTHETA_Q), p.per_sin_t * AT(DPHI_Q)};
    p.grad_s = parts.polytropic ? (Vector){0, 0} : (Vector){AT(DTHETA_S), p.per_sin_t * AT(DPHI_S)};
    p.grad_a = (Vector){AT(DTHETA_A), p.per_sin_t * AT(DPHI_A)};
    p.dphi_w = (Vector){AT(DPHI_W_T), AT(DPHI_W_P)};
    p.curl_w = AT(CURL_W);
    /* With q_slope, this is the divergence of the v that is used, below a floor too. */
    p.q_div_v = AT(DIV_W) - p.q_slope * dot(p.u, p.grad_q);
    p.div_v = p.q_div_v * p.per_q;
    /* The gradient of w follows from ∂w/∂φ, ∇·w and ∇×w. */
    const Vector east = times(p.per_sin_t, plus(p.dphi_w, times(p.r.cos_t, rotate_90(p.w))));
    const Vector south = {AT(DIV_W) - east.p, p.curl_w + east.t};
    p.advected_w = plus(times(p.v.t, south), times(p.v.p, east));

    p.thermal = parts.polytropic ? c->thermal[i] : square(p.s);
    p.pi_per_e = c->pi_per_e[i];
    p.pi_per_sigma = p.pi_per_e * p.per_q * p.per_q * p.thermal;
    p.weight_per_pi = parts.dragged ? c->weight_per_pi[i] : 0;
    p.dlnpi_dlnk = parts.polytropic ? 0 : c->dlnpi_dlnk[i];
    p.dlnpi_dg = parts.polytropic ? 0 : c->dlnpi_dg[i];
    p.raw_g = c->raw_g[i], p.full_flux = c->full_flux[i];
    p.cooling = (Cooling){c->supported_flux[i], c->unresolved[i]};
    return p;
}

#endif

/* The local state of the gas in one tile: divisors, gravity, pressure and flux.
 *
 * All divisions and square roots are here, in several short loops. The processor overlaps the
 * iterations of a short loop, which hides their latency; in one long loop it cannot.
 * core/physics/closure.py has the same relations in NumPy.
 */
#ifndef CLOSURE_H
#define CLOSURE_H

#include "eos.h"
#include "limiters.h"

/* The C library has a pow for vectors, but declares it only under -ffast-math. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#if __GLIBC_PREREQ(2, 22)
__attribute__((simd("notinbranch"))) double(pow)(double, double);
__attribute__((simd("notinbranch"))) float powf(float, float);
#endif
#endif

typedef struct {
    Row per_q, per_s;   /* 1/q and 1/s, kept finite by the floors */
    Row raw_g;          /* g before its lower bound */
    Row k, x;           /* the right side of the β relation, and (1 − β)^¼ */
    Row pi_per_e;       /* Π/E */
    Row dlnpi_dlnk, dlnpi_dg;
    Row thermal;        /* E, of a polytrope only */
    Row full_flux;      /* Q⁻ = c g (1 − β)/κ */
    Row supported_flux; /* Q⁻, after the support limiter, which keeps a cold belt resolved */
    Row unresolved;     /* the fraction of the net cooling that a step does not resolve */
    Row weight_per_pi;  /* g Σ/Π, which is 5/4 of the base density over Σ */
} Closure;

/* The star's rotation at one point: the radial part of Ω*, and v_NS = Ω* × r. */
typedef struct { Real spin_r; Vector v; } Star;

/* In the inertial frame the star's axis lies at longitude π from the disc's. */
INLINE Star star_rotation(const Model *m, Direction r)
{
    const Real spin_x = -m->spin * m->tilt_sin, spin_z = m->spin * m->tilt_cos;
    return (Star){spin_x * r.cos_p * r.sin_t + spin_z * r.cos_t,
                  {-spin_x * r.sin_p, spin_z * r.sin_t - spin_x * r.cos_p * r.cos_t}};
}

/* Compute the divisors and g = GM/R² − |v|²/R, which includes the star's own speed only with
 * `spin_in_gravity`. With `floored`, `k` receives the bounded q. */
INLINE void compute_gravity(const Tile t, const Model m, const int polytropic, const int floored,
                            Closure *restrict c)
{
    FOR_EACH_POINT {
        const Real safe_q = floored ? divisor(AT(Q), m.q_floor, 1 / m.q_floor) : AT(Q);
        const Real safe_s = polytropic ? 1
                            : floored    ? divisor(AT(S), TABLE(s_floor), TABLE(per_s_floor))
                                         : AT(S);
        const Real per_both = 1 / (safe_q * safe_s);
        c->per_q[i] = per_both * safe_s;
        c->per_s[i] = per_both * safe_q;
        const Vector u = times(c->per_q[i], (Vector){AT(W_T), AT(W_P)});
        const Star star = star_rotation(&m, DIRECTION);
        c->raw_g[i] = m.gravity - dot(u, plus(u, times(2, star.v)))
                    - m.spin_in_gravity * dot(star.v, star.v);
        if (floored) c->k[i] = safe_q;
    }
}

/* E times the k of β / [(1−β)^¼ (1−β/2)] = k ∝ g^¼ Σ^(5/4) / E */
INLINE Real k_times_e(const Model *m, Real q, Real g)
{
    return m->beta_scale * sqrt(q * sqrt(g)) * square(q);
}

/* Π = Π₀ Σ^γ. The flux does not act on the flow, so it is computed only `with_flux`. */
INLINE void compute_polytrope_closure(const Model m, const int with_flux, Closure *restrict c)
{
    if (m.polytrope_gamma == 2) { /* shallow water */
        FOR_EACH_POINT c->thermal[i] = square(square(c->k[i]));
    } else {
        for (long i = 0; i < TILE; i++) c->thermal[i] = pow(square(c->k[i]), m.polytrope_gamma);
    }
    FOR_EACH_POINT {
        const Real q = c->k[i], g = maximum(c->raw_g[i], m.min_gravity);
        const Real pi = m.polytrope * c->thermal[i];
        c->thermal[i] = pi * (1 / (m.polytrope_gamma - 1));
        c->pi_per_e[i] = m.polytrope_gamma - 1;
        c->weight_per_pi[i] = g * square(q) / pi;
        const Real x = with_flux
            ? solve_root_from_pressure(k_times_e(&m, q, g) / (3 * pi)) : 0;
        c->full_flux[i] = c->supported_flux[i] = m.eddington * g * square(square(x));
        c->unresolved[i] = 0;
    }
}

/* Gas and radiation: Π/E from E = 3 (1 − β/2) Π or W = E + Π, its derivatives with respect to k and
 * g, and the flux. */
INLINE void compute_gas_closure(const Tile t, const Model m, const int floored, const int dragged,
                                Closure *restrict c)
{
    FOR_EACH_POINT {
        const Real q = floored ? c->k[i] : AT(Q), g = maximum(c->raw_g[i], m.min_gravity);
        if (dragged) c->weight_per_pi[i] = g * square(q * c->per_s[i]);
        c->k[i] = k_times_e(&m, q, g) * square(c->per_s[i]);
    }
    solve_roots_from_energy(c->k, c->x, TILE, m.energy_offset);
    FOR_EACH_POINT {
        const Real g = maximum(c->raw_g[i], m.min_gravity);
        const Real radiation = square(square(c->x[i])), beta = 1 - radiation;
        const Real slope = beta + radiation * (2 * c->k[i] * c->x[i] + 4);
        const Real per_all = 1 / ((m.energy_offset + radiation) * slope * g);
        const Real dlnpi_dg = radiation * beta * per_all;
        c->pi_per_e[i] = (Real)(2.0 / 3) * slope * g * per_all;
        c->dlnpi_dlnk[i] = 4 * g * dlnpi_dg;
        c->dlnpi_dg[i] = c->raw_g[i] > m.min_gravity ? dlnpi_dg : 0;
        if (dragged) c->weight_per_pi[i] *= 1.5f * (m.energy_offset + radiation);

        const Real flux = m.eddington * g * radiation;
        const Real slip2 = square(AT(W_T)) + square(AT(W_P));
        const Cooling limited = limit_cooling(&m, flux, square(c->per_s[i]), slip2);
        c->full_flux[i] = flux;
        c->supported_flux[i] = limited.flux;
        c->unresolved[i] = limited.unresolved;
    }
}

#endif

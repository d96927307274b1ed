/* The pointwise parts of core/numerics/spectral_filter.py, which explains the steps. */
#include "closure.h"

/* The local fields, as spectral_filter.py assigns them. */
enum { RESIDUAL_T = W_T, RESIDUAL_P = W_P, RESIDUAL_Q = Q, RESIDUAL_S = S };
enum { REMOVED_T = DPHI_W_T, REMOVED_P = DPHI_W_P, REMOVED_Q = DIV_W };
enum { DTHETA_RESIDUAL = DPHI_W_T, DPHI_RESIDUAL = DPHI_W_P };

/* A point's direction at the step's midpoint, where the corrections act on average. */
INLINE Direction rotate_to_midpoint(const Model *m, Direction r)
{
    return (Direction){r.cos_t, r.sin_t, r.cos_p * m->lag_cos - r.sin_p * m->lag_sin,
                       r.sin_p * m->lag_cos + r.cos_p * m->lag_sin};
}

/* Compute the corrections: the mass, thermal energy, momentum and kinetic energy of the residuals.
 * balance.h converts to heat the kinetic energy that the restored mass and momentum do not carry.
 * The totals are the removed angular momentum that the corrections lack, and the inertia tensor of
 * the restored mass. */
KERNEL(compute_corrections)
{
    const Model m = *model;
    FOR_EACH_TILE(strip, &m) FOR_EACH_POINT {
        Real *sums = POINT_TOTALS;
        const Real q = AT(STORED_Q), per_q = AT(PER_Q), half_mass = square(AT(RESIDUAL_Q));
        const Vector w = {AT(STORED_W_T), AT(STORED_W_P)};
        const Vector w_residual = {AT(RESIDUAL_T), AT(RESIDUAL_P)};
        const Vector momentum = times(2 * AT(RESIDUAL_Q), w_residual);
        const Real half_energy = m.polytrope > 0 ? 0 : square(AT(RESIDUAL_S));
        AT(CORRECTION_MASS) = half_mass;
        AT(CORRECTION_ENERGY) = half_energy;
        AT(CORRECTION_T) = momentum.t;
        AT(CORRECTION_P) = momentum.p;
        AT(HEAT) = m.viscous_heat * AT(HEAT) + dot(w_residual, w_residual);
        TOTAL(Q_RESIDUAL) = maximum(TOTAL(Q_RESIDUAL), half_mass);
        TOTAL(S_RESIDUAL) = maximum(TOTAL(S_RESIDUAL), half_energy);
        TOTAL(ROUGHNESS) = maximum(TOTAL(ROUGHNESS), half_mass * square(per_q));

        /* The momentum is q w + q² v_NS. A cell below its floor receives only the fraction `uptake`
         * of a correction. */
        const Real q_after = q - m.step * AT(REMOVED_Q), uptake = q * per_q, area = TABLE(area);
        const Direction r = DIRECTION, mid = rotate_to_midpoint(&m, r);
        const Vector star = star_rotation(&m, r).v, star_mid = star_rotation(&m, mid).v;
        const Vector removed = plus(times(AT(REMOVED_Q), plus(w, times(q + q_after, star))),
                                    times(q_after, (Vector){AT(REMOVED_T), AT(REMOVED_P)}));
        const Vector added = plus(times(uptake, plus(momentum, times(2 * half_mass, star_mid))),
                                  times(half_mass * per_q * (1 - uptake), w));
        add_moment(sums, J_X, r, times(area, removed));
        add_moment(sums, J_X, mid, times(-area, added));

        const Real mass = area * 2 * half_mass * uptake;
        const Real x = mid.sin_t * mid.cos_p, y = mid.sin_t * mid.sin_p, z = mid.cos_t;
        TOTAL(MISSED_MASS_RATE) += area * 2 * half_mass - mass;
        TOTAL(INERTIA_XX) += mass * (1 - x * x);
        TOTAL(INERTIA_YY) += mass * (1 - y * y);
        TOTAL(INERTIA_ZZ) += mass * square(mid.sin_t);
        TOTAL(INERTIA_XY) -= mass * x * y;
        TOTAL(INERTIA_XZ) -= mass * x * z;
        TOTAL(INERTIA_YZ) -= mass * y * z;
    }
}

/* Add a rigid rotation at the angular velocity `correction_spin` to the restored mass. */
KERNEL(rotate_corrections)
{
    const Model m = *model;
    FOR_EACH_TILE(strip, &m) FOR_EACH_POINT {
        const Direction r = rotate_to_midpoint(&m, DIRECTION);
        const Real outward = m.correction_spin_x * r.cos_p + m.correction_spin_y * r.sin_p;
        const Real eastward = m.correction_spin_y * r.cos_p - m.correction_spin_x * r.sin_p;
        const Real mass = 2 * AT(CORRECTION_MASS);
        AT(CORRECTION_T) += mass * eastward;
        AT(CORRECTION_P) += mass * (m.correction_spin_z * r.sin_t - outward * r.cos_t);
    }
}

/* The corrections of scheme 1, which conserve angular momentum only to leading order. */
KERNEL(compute_drifting_corrections)
{
    const Model m = *model;
    FOR_EACH_TILE(strip, &m) FOR_EACH_POINT {
        Real *sums = POINT_TOTALS;
        const Real q = AT(RESIDUAL_Q), s = m.polytrope > 0 ? 0 : AT(RESIDUAL_S);
        const Real w_t = AT(RESIDUAL_T), w_p = AT(RESIDUAL_P);
        const Real u_t = AT(STORED_W_T) * AT(PER_Q), u_p = AT(STORED_W_P) * AT(PER_Q);
        /* The filter and its correction together move mass with the flux −spread·∇q². The Coriolis
         * force on that drift conserves its angular momentum. */
        const Real coriolis = 4 * star_rotation(&m, DIRECTION).spin_r * m.residual_spread * q;
        const Real force_t = -coriolis * TABLE(per_sin_t) * AT(DPHI_RESIDUAL);
        const Real force_p = coriolis * AT(DTHETA_RESIDUAL);
        AT(CORRECTION_MASS) = q * q;
        AT(CORRECTION_ENERGY) = s * s;
        AT(CORRECTION_T) = 2 * q * w_t + force_t;
        AT(CORRECTION_P) = 2 * q * w_p + force_p;
        AT(HEAT) = m.viscous_heat * AT(HEAT) + square(w_t - u_t * q) + square(w_p - u_p * q)
                 - m.residual_excess * (square(w_t) + square(w_p))
                 - u_t * force_t - u_p * force_p;
        TOTAL(Q_RESIDUAL) = maximum(TOTAL(Q_RESIDUAL), q * q);
        TOTAL(S_RESIDUAL) = maximum(TOTAL(S_RESIDUAL), s * s);
    }
}

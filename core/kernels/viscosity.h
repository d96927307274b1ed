/* The pointwise parts of core/numerics/dissipation.py, which explains the steps. */
#include "limiters.h"

/* The local fields of the vector that passes through the viscous operator. */
enum { WORK_T = W_T, WORK_P = W_P };

KERNEL(compute_divisor)
{
    const Real floor = model->q_floor;
    FOR_EACH_TILE(strip, model) FOR_EACH_POINT
        AT(PER_Q) = 1 / divisor(AT(STORED_Q), floor, 1 / floor);
}

/* work = u = w/q */
KERNEL(compute_velocity)
{
    FOR_EACH_TILE(strip, model) FOR_EACH_POINT {
        AT(WORK_T) = AT(STORED_W_T) * AT(PER_Q);
        AT(WORK_P) = AT(STORED_W_P) * AT(PER_Q);
    }
}

/* Given work = Du: heat = Σ|Du|² and work = Σ Du. */
KERNEL(compute_viscous_stress)
{
    FOR_EACH_TILE(strip, model) FOR_EACH_POINT {
        Real *sums = POINT_TOTALS;
        const Real sigma = square(AT(STORED_Q));
        const Real heat = sigma * (square(AT(WORK_T)) + square(AT(WORK_P)));
        AT(HEAT) = heat;
        AT(WORK_T) *= sigma;
        AT(WORK_P) *= sigma;
        TOTAL(STRAIN) += TABLE(area) * heat;
    }
}

/* work = work/q */
KERNEL(compute_viscous_force)
{
    FOR_EACH_TILE(strip, model) FOR_EACH_POINT {
        AT(WORK_T) *= AT(PER_Q);
        AT(WORK_P) *= AT(PER_Q);
    }
}

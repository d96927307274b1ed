/* One evaluation of the equations, from coefficients to coefficients, for
 * core/numerics/equations.py. */
#include "dispatch.h"
#include "tendencies.h"

EXPORT_STRUCT(Equations, Constants *model; const double *ledger, *initial_ledger;);

/* Run a pass of the equations. `forcing` is the accretion rate and the phase. */
EXPORT(void, evaluate_equations, const Equations *e, const Pass *pass, const double *forcing)
{
    e->model->source = forcing[0];
    e->model->phase_cos = cos(forcing[1]);
    e->model->phase_sin = sin(forcing[1]);
    run_pass(pass);
}

/* Write the time derivative of the ledger. The sink acts on the expected totals, not on the grid's,
 * so old errors decay as they do in the layer, and the budgets test the kernel's sink. */
EXPORT(void, write_ledger_rates, const Equations *e, const double *totals, double *rates)
{
    memcpy(rates, totals, MASS * sizeof(double));
    for (int k = 0; k < MASS_TENDENCY; k++)
        rates[k] -= e->model->depletion * (e->initial_ledger[k] + e->ledger[k]);
}

/* The loop over the grid. terms.h has the physics, limiters.h the limiters, balance.h their sum,
 * and totals.h the budgets. */
#include "totals.h"

/* What a kernel computes in addition to, or instead of, the tendencies. */
enum Output { TENDENCIES, STEP_LIMIT, DIAGNOSTICS };

/* The stored fields that receive the diagnostics. */
enum { FLUX = STORED_W_T, HEATING = STORED_W_P, RATE_SQUARED = PER_Q };

/* Common cases have specialised copies of the loop, from which the compiler drops the terms that
 * vanish. Each has these `Features`, and a strip uses the first copy that has all that it needs.
 * A copy that is not `dragged` has heating and cooling, and none of the OPTIONAL_TERMS. */
#define COPIES(X, output)                                       \
    X(output, aligned, .tilted = 0)                             \
    X(output, plain, .tilted = 1)                               \
    X(output, steady, .dragged = 1)                             \
    X(output, floored, .floored = 1, .dragged = 1)              \
    X(output, general, .floored = 1, .dragged = 1, .tilted = 1) \
    X(output, polytropic, .polytropic = 1, .floored = 1, .dragged = 1, .tilted = 1)

INLINE Features find_features(Strip *strip, const Model *m)
{
    Row margin = {0};
    FOR_EACH_TILE(strip, m) FOR_EACH_POINT
        margin[i] = minimum(margin[i], minimum(AT(Q) - m->q_floor, AT(S) - TABLE(s_floor)));
    int floored = 0;
    for (long i = 0; i < TILE; i++) floored |= margin[i] < 0;
#define OR_NONZERO(term) || m->term != 0
    return (Features){m->polytrope > 0, floored,
                      .dragged = !m->heating || !m->cooling OPTIONAL_TERMS(OR_NONZERO),
                      .tilted = m->tilt_sin != 0};
}

INLINE int has_features(Features copy, Features needed)
{
    return copy.polytropic == needed.polytropic && copy.floored >= needed.floored
        && copy.dragged >= needed.dragged && copy.tilted >= needed.tilted;
}

INLINE Model specialise_model(const Model *model, const Features parts)
{
    Model m = *model;
    if (parts.polytropic) m.cooling = 0;
    if (!parts.dragged) {
#define DROP(term) m.term = 0;
        OPTIONAL_TERMS(DROP)
        m.heating = m.cooling = 1;
    }
    if (!parts.tilted) m.tilt_sin = 0;
    return m;
}

INLINE void evaluate_strip(Strip *strip, const Model *model, const enum Output output,
                           const Features parts)
{
    const Model m = specialise_model(model, parts);
    Closure c;
    Row net_heat;
    FOR_EACH_TILE(strip, &m) {
        for (long i = 0; i < TILE; i += CACHE_LINE)
            UNROLLED for (long field = CORRECTION_MASS; field <= HEAT; field++)
                __builtin_prefetch(&AT(field));
        compute_gravity(t, m, parts.polytropic, parts.floored, &c);
        if (parts.polytropic)
            compute_polytrope_closure(m, output == DIAGNOSTICS, &c);
        else
            compute_gas_closure(t, m, parts.floored, parts.dragged, &c);

        /* The tracer has its own loop, so that it cannot change the rounding of the others. */
        if (output != DIAGNOSTICS && m.tracer) FOR_EACH_POINT {
            const Point p = load_point(t, &m, parts, &c, i);
            AT(A) = compute_balance(&m, &p, parts, (Corrections){0}).rates.a;
        }
        FOR_EACH_POINT {
            Real *sums = POINT_TOTALS;
            const Point p = load_point(t, &m, parts, &c, i);
            const Corrections correction = {
                AT(CORRECTION_MASS), AT(CORRECTION_ENERGY), AT(HEAT),
                {AT(CORRECTION_T), AT(CORRECTION_P)}};
            const Balance b = compute_balance(&m, &p, parts, correction);
            if (output == DIAGNOSTICS) {
                add_contents(sums, &p);
                add_limiters(sums, &m, &p, &b);
                add_thickness(sums, &p);
                AT(FLUX) = emitted_flux(&m, &p, &b);
                AT(HEATING) = b.dissipated;
                AT(RATE_SQUARED) = rate_squared(&m, &p, &b, m.frame);
                AT(STORED_Q) = p.q;
            } else {
                add_gains(sums, &m, &p, &b, parts.polytropic);
                if (output == STEP_LIMIT) add_step_limit(sums, &m, &p, &b);
                if (output == STEP_LIMIT && parts.dragged) add_damping(sums, &m, &p, &b);
                AT(W_T) = b.rates.w.t;
                AT(W_P) = b.rates.w.p;
                AT(Q) = b.rates.q;
                if (!parts.polytropic) AT(S) = b.rates.s, net_heat[i] = b.heat - b.flux;
                AT(DIV_W) = b.shock_stress;
            }
        }
        if (output != DIAGNOSTICS && !parts.polytropic)
            FOR_EACH_POINT AT(S) += s_heating_rate(&m, net_heat[i], c.per_s[i]);
    }
}

#define DEFINE_COPY(output, name, ...)                                                    \
    OUTLINED void output##_##name(Strip *strip, const Model *m) \
    { evaluate_strip(strip, m, output, (Features){__VA_ARGS__}); }
#define TRY_COPY(output, name, ...) \
    if (has_features((Features){__VA_ARGS__}, needed)) output##_##name(strip, model); else
#define SPECIALISED_KERNEL(name, output)                     \
    COPIES(DEFINE_COPY, output)                              \
    KERNEL(name)                                             \
    {                                                        \
        const Features needed = find_features(strip, model); \
        COPIES(TRY_COPY, output) __builtin_unreachable();    \
    }

SPECIALISED_KERNEL(compute_tendencies, TENDENCIES)
SPECIALISED_KERNEL(compute_tendencies_and_limit, STEP_LIMIT)

/* Diagnostics run once per sample, so two copies suffice. */
KERNEL(compute_diagnostics)
{
    if (model->polytrope > 0) evaluate_strip(strip, model, DIAGNOSTICS, (Features){1, 1, 1, 1});
    else evaluate_strip(strip, model, DIAGNOSTICS, (Features){0, 1, 1, 1});
}

#ifndef SINGLE_PRECISION
/* The root x = (1 − β)^¼ for each k, for use outside the time loop. */
EXPORT(void, solve_radiation_roots,
       const double *k, double *x, long count, long from_pressure, double offset)
{
    if (from_pressure)
        for (long i = 0; i < count; i++) x[i] = solve_root_from_pressure(k[i]);
    else
        solve_roots_from_energy(k, x, count, offset);
}
#endif

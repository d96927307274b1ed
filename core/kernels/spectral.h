/* Loops over arrays of coefficients. Complex numbers are pairs of doubles, `count` is a number of
 * doubles, and a table by degree or order repeats each value twice. */
#ifndef SPECTRAL_H
#define SPECTRAL_H

#include "grid.h"

/* The threads of these loops. It affects only their speed. */
static int thread_count = 1;
EXPORT(void, set_thread_count, long threads) { thread_count = (int)threads; }

/* Threads share a loop in chunks of this many doubles. Sums are added chunk by chunk, so they do
 * not depend on the number of threads. */
enum { CHUNK = 1024 };
#define CHUNK_COUNT(count) (((count) + CHUNK - 1) / CHUNK)
#define CHUNK_LOOP(count, ...)                                             \
    for (long start = 0; start < (count); start += CHUNK) {                \
        const long stop = start + CHUNK < (count) ? start + CHUNK : count; \
        __VA_ARGS__;                                                       \
    }
/* Run the statement for each range from `start` to `stop`. Even one thread's parallel region would
 * cost a system call. */
#define FOR_EACH_CHUNK(count, ...)                                          \
    if (thread_count > 1) {                                                 \
        PRAGMA(omp parallel for schedule(static) num_threads(thread_count)) \
        CHUNK_LOOP(count, __VA_ARGS__)                                      \
    } else CHUNK_LOOP(count, __VA_ARGS__)
#define FOR_EACH_INDEX(count, ...) \
    FOR_EACH_CHUNK(count, for (long i = start; i < stop; i++) __VA_ARGS__)

EXPORT(void, copy_doubles, double *restrict out, const double *source, long count)
{
    FOR_EACH_CHUNK(count, memcpy(out + start, source + start, (stop - start) * sizeof(double)))
}

/* A Runge–Kutta stepper's arrays. The elements from `gap_start` to `gap_stop` are always zero. */
EXPORT_STRUCT(Stepper, const double *base, *slopes, *step; long count, gap_start, gap_stop;);

INLINE void combine_rows(double *restrict out, const Stepper s, const double *restrict weights,
                         const long terms, long start, long stop)
{
    const double step = *s.step;
    VECTORISED for (long i = start; i < stop; i++) {
        double sum = 0;
        UNROLLED for (long k = 0; k < terms; k++) sum += weights[k] * s.slopes[k * s.count + i];
        out[i] = s.base[i] + step * sum;
    }
}

/* The loop is vectorised only where the number of terms is a constant. */
OUTLINED void combine_range(double *out, const Stepper *s, const double *weights, long terms,
                            long start, long stop)
{
#define CASE(n) case n: combine_rows(out, *s, weights, n, start, stop); break
    switch (terms) {
        CASE(0); CASE(1); CASE(2); CASE(4); CASE(8);
        default: combine_rows(out, *s, weights, terms, start, stop);
    }
}

/* out = base + step Σₖ weights[k] · slopes[first + k], over `terms` rows of slopes. */
EXPORT(void, combine_slopes, double *out, const Stepper *stepper, const double *weights, long first,
       long terms)
{
    Stepper s = *stepper;
    s.slopes += first * s.count;
    FOR_EACH_CHUNK(s.gap_start, combine_range(out, &s, weights, terms, start, stop))
    combine_range(out, &s, weights, terms, s.gap_stop, s.count);
}

/* Multiply each of `rows` rows by `factors`. */
EXPORT(void, scale_rows, double *restrict out, const double *factors, long rows, long count)
{
    for (long row = 0; row < rows * count; row += count) {
        FOR_EACH_INDEX(count, out[row + i] *= factors[i])
    }
}

/* out −= factor · a */
EXPORT(void, subtract_scaled, double *restrict out, const double *a, long count, double factor)
{
    FOR_EACH_INDEX(count, out[i] -= factor * a[i])
}

/* out = factor · (out − a) */
EXPORT(void, subtract_and_scale, double *restrict out, const double *a, long count, double factor)
{
    FOR_EACH_INDEX(count, out[i] = factor * (out[i] - a[i]))
}

/* out += factor · (a − b) */
EXPORT(void, add_difference,
       double *restrict out, const double *a, const double *b, long count, double factor)
{
    FOR_EACH_INDEX(count, out[i] += factor * (a[i] - b[i]))
}

enum { FILTER_SUMS = 4 };
typedef struct { double transfer, residual, toroidal_residual, residual_slope; } Factors;
typedef double Coefficient __attribute__((vector_size(16), aligned(8), may_alias));

OUTLINED void filter_range(Coefficient *restrict state, Coefficient *restrict residuals,
                           const Factors *table, const long *indices, const double *weights,
                           double *sums, long count, long start, long stop)
{
    Coefficient removed = {0}, restored = {0}, mass = {0}, spread = {0};
    for (long i = start; i < stop; i++) {
        const Factors f = table[indices[i]];
        const Coefficient spheroidal = f.residual * state[i], toroidal = state[count + i];
        const Coefficient q = f.residual * state[2 * count + i];
        const Coefficient slope = table[indices[count + i]].residual_slope * state[2 * count + i];
        const double scalar_weight = weights[2 * i], vector_weight = weights[2 * (count + i)];
        residuals[i] = spheroidal;
        residuals[count + i] = f.toroidal_residual * toroidal;
        residuals[2 * count + i] = q;
        residuals[3 * count + i] = f.residual * state[3 * count + i];
        const Coefficient spheroidal2 = spheroidal * spheroidal, toroidal2 = toroidal * toroidal;
        removed += vector_weight * (spheroidal2 + square(f.residual) * toroidal2);
        restored += vector_weight * (spheroidal2 + square(f.toroidal_residual) * toroidal2);
        mass += scalar_weight * q * q;
        spread += scalar_weight * slope * slope;
        UNROLLED for (long row = 0; row < STATE_ROWS; row++) state[row * count + i] *= f.transfer;
    }
    sums[0] = removed[0] + removed[1], sums[1] = restored[0] + restored[1];
    sums[2] = mass[0] + mass[1], sums[3] = spread[0] + spread[1];
}

/* Filter `state`, and write the residuals of its first four rows. `indices` has each coefficient's
 * row in the table of `Factors`, and then its degree. The rows of `weights` give the scalar and
 * vector norms. `sums` receives the squared norms of: the residual of w with the scalar factor, the
 * residual of w, that of q, and the derivative of the latter with respect to degree. */
EXPORT(void, filter_state, double *state, double *residuals, const double *table,
       const long *indices, const double *weights, double *sums, long count)
{
    double partial[CHUNK_COUNT(count)][FILTER_SUMS];
    FOR_EACH_CHUNK(count, filter_range((Coefficient *)state, (Coefficient *)residuals,
                                       (const Factors *)table, indices, weights,
                                       partial[start / CHUNK], count / 2, start / 2, stop / 2))
    for (long n = 0; n < FILTER_SUMS; n++) {
        sums[n] = 0;
        for (long k = 0; k < CHUNK_COUNT(count); k++) sums[n] += partial[k][n];
    }
}

OUTLINED double sum_products(const double *a, const double *b, const double *weight, long rows,
                             long count, long start, long stop)
{
    double sum = 0;
    for (long row = 0; row < rows * count; row += count)
        for (long i = start; i < stop; i++) sum += weight[i] * a[row + i] * b[row + i];
    return sum;
}

/* Σ weight · a · b over `rows` rows. Unlike BLAS, this adds in an order that is fixed. */
EXPORT(double, inner_product,
       const double *a, const double *b, const double *weight, long rows, long count)
{
    double partial[CHUNK_COUNT(count)], sum = 0;
    FOR_EACH_CHUNK(count, partial[start / CHUNK] =
                              sum_products(a, b, weight, rows, count, start, stop))
    for (long k = 0; k < CHUNK_COUNT(count); k++) sum += partial[k];
    return sum;
}

#endif

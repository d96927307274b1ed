/* Dispatch of call tables, and of a pass's orders and strips to OpenMP threads. */
#include "fourier.h"
#include "legendre.h"

/* Run `count` calls without returning to Python: between transforms the interpreter would run with
 * cold caches, and cost several per cent of a step.
 *
 * The functions return void and take up to seven pointers or longs. Surplus arguments are harmless
 * in calling conventions where the caller clears the stack, as on every 64-bit system. */
EXPORT(void, run_program, const long *calls, long count)
{
    typedef void Function(long, long, long, long, long, long, long);
    for (const long *call = calls; call < calls + count * CALL_WORDS; call += CALL_WORDS) {
        const long *w = call + 1;
        ((Function *)call[0])(w[0], w[1], w[2], w[3], w[4], w[5], w[6]);
    }
}

/* Synthesis, a pointwise kernel, and analysis. Each part is optional. `kernel` is an address. */
EXPORT_STRUCT(Pass,
    const Grid *grid;
    const Constants *model;
    const Legendre *legendre;
    const Fourier *fourier;
    const Channel *inputs, *outputs;
    long input_count, output_count, kernel;
    long total_count; /* the kernel writes no total from this index on */
);

#define COMBINE_TOTALS(total, a, b) ((total) < SUM_END ? (a) + (b) : (a) > (b) ? (a) : (b))

INLINE void run_kernel(const Pass *pass, const Model *model, Strip *strip, long index)
{
    const Grid *grid = pass->grid;
#define LOAD_TABLE(name)                                \
    for (long j = 0; j < TILE_LONGITUDES; j++)          \
        ((Complex *)strip->name)[j] = ((const Complex *)grid->name)[index];
    LATITUDE_TABLES(LOAD_TABLE)
    memset(strip->totals, 0, pass->total_count * sizeof(Row));
    ((Kernel *)pass->kernel)(strip, model);
    for (long k = 0; k < pass->total_count; k++) {
        double *totals = grid->latitude_totals + (index * N_TOTALS + k) * STRIP;
        VECTORISED for (long i = 0; i < STRIP; i++) {
            Real total = 0;
            UNROLLED for (long j = 0; j < TILE_LONGITUDES; j++)
                total = COMBINE_TOTALS(k, total, strip->totals[k][j * STRIP + i]);
            totals[i] = total;
        }
    }
}

/* The rows of a field in a strip, and the index of its layout in the tables of `Fourier`. */
typedef struct { Real *rows; long layout; } FieldRows;
INLINE FieldRows locate_field(const Strip *strip, long field)
{
    if (field < N_LOCAL_FIELDS) return (FieldRows){strip->local + field * TILE, 0};
    return (FieldRows){strip->stored + (field - N_LOCAL_FIELDS) * strip->grid->stored_size, 1};
}

/* From Fourier coefficients to Fourier coefficients, while the strip stays in the core's cache. */
OUTLINED void process_strip(const Pass *pass, const Model *model, long index, long thread)
{
    const Grid *grid = pass->grid;
    Strip strip;
    strip.grid = grid, strip.local = grid->local + thread * grid->local_size;
    strip.stored = grid->stored + index * grid->n_lon * STRIP;
    for (long c = 0; c < pass->input_count; c++) {
        const Real *orders = (Real *)locate_orders(pass->legendre, index, c);
        const long fields[] = {pass->inputs[c].field, pass->inputs[c].dphi_field};
        const long next = c + 1 < pass->input_count ? c + 1 : pass->legendre->channel_count;
        for (int is_dphi = 0; is_dphi < 2 && fields[is_dphi] >= 0; is_dphi++) {
            const FieldRows field = locate_field(&strip, fields[is_dphi]);
            synthesise_rows(pass->fourier, orders, field.rows, field.layout, is_dphi,
                            (Real *)locate_orders(pass->legendre, index, next));
        }
    }
    if (pass->kernel) run_kernel(pass, model, &strip, index);
    for (long c = 0; c < pass->output_count; c++) {
        const FieldRows field = locate_field(&strip, pass->outputs[c].field);
        analyse_rows(pass->fourier, field.rows, (Real *)locate_orders(pass->legendre, index, c),
                     field.layout);
    }
}

/* The calling threads share each loop. */
OUTLINED void share_pass(const Pass *pass)
{
    const Legendre *legendre = pass->legendre;
    Model model;
#define CONVERT(name) model.name = pass->model->name;
    if (pass->kernel) { MODEL_COEFFICIENTS(CONVERT) }
#ifdef SINGLE_PRECISION /* subnormal floats are common near the poles, and slow */
    const unsigned saved_control = __builtin_ia32_stmxcsr(), flush_to_zero = 0x8040;
    __builtin_ia32_ldmxcsr(saved_control | flush_to_zero);
#endif
    if (pass->input_count) {
#pragma omp for schedule(dynamic, 2)
        for (long m = 0; m <= legendre->m_max; m++)
            synthesise_order(legendre, pass->inputs, pass->input_count, m);
    }
#pragma omp for schedule(dynamic)
    for (long index = 0; index < pass->grid->strip_count; index++)
        process_strip(pass, &model, index, omp_get_thread_num());
    if (pass->output_count) {
#pragma omp for schedule(dynamic, 2) nowait
        for (long m = 0; m <= legendre->m_max; m++)
            analyse_order(legendre, pass->outputs, pass->output_count, m);
    }
#ifdef SINGLE_PRECISION
    __builtin_ia32_ldmxcsr(saved_control);
#endif
}

/* Each order and each strip is computed by one thread, and the totals are added in a fixed order.
 * So the result does not depend on the number of threads. */
EXPORT(void, run_pass, const Pass *pass)
{
    const Grid *grid = pass->grid;
    if (grid->threads > 1) {
#pragma omp parallel num_threads(grid->threads)
        share_pass(pass);
    } else {
        share_pass(pass);
    }
    for (long k = 0; k < pass->total_count; k++) {
        double totals[STRIP] = {0};
        for (long index = 0; index < grid->strip_count; index++) {
            const double *part = grid->latitude_totals + (index * N_TOTALS + k) * STRIP;
            for (long i = 0; i < STRIP; i++) totals[i] = COMBINE_TOTALS(k, totals[i], part[i]);
        }
        for (long i = 1; i < STRIP; i++) totals[0] = COMBINE_TOTALS(k, totals[0], totals[i]);
        grid->totals[k] = totals[0];
    }
}

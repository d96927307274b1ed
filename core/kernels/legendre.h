/* The Legendre transform of several fields at once, one order m at a time.
 * core/numerics/legendre.py explains the method, and computes the tables. */
#ifndef LEGENDRE_H
#define LEGENDRE_H

#include "grid.h"

/* A pair is the complex coefficients of two consecutive degrees, from l = m on. */
typedef double Pair __attribute__((vector_size(32), aligned(8), may_alias));
/* A pair in the precision of the grid. */
typedef Real RealPair __attribute__((vector_size(4 * sizeof(Real)), may_alias));
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef long Long4 __attribute__((vector_size(32)));
typedef int Int4 __attribute__((vector_size(16)));
#define SHUFFLE(a, b, ...) __builtin_shuffle( \
    a, b, _Generic((a)[0], double: (Long4){__VA_ARGS__}, float: (Int4){__VA_ARGS__}))
#endif

/* The recurrence always runs in double precision, because its error grows as the degree squared.
 * `Wide` has one double for each lane, in vectors of the hardware's size. */
enum { WIDE_PARTS = sizeof(double) / sizeof(Real) };
typedef double WidePart __attribute__((vector_size(sizeof(Lanes)), aligned(8), may_alias));
typedef struct { WidePart parts[WIDE_PARTS]; } Wide;
/* The polynomials of two consecutive pairs. */
typedef struct { Wide before, last; } Recurrence;

/* The synthesis keeps this many strips in registers, and the analysis this many pairs. */
enum { BLOCK_STRIPS = 3, BLOCK_PAIRS = 3 };

EXPORT_STRUCT(Legendre,
    long l_max, m_max, strip_count, channel_count, channel_size;
    Real *fourier_coefficients;    /* [strip][channel][m][+m, −m][latitude] */
    const Real *cos_t, *per_sin_t, *area;
    const double *cos_squared;     /* [strip][northern latitude] */
    const long *pair_offsets;      /* of each order, in the next five tables */
    const double *recurrence;      /* [pair][a, b] */
    const double *own, *next;      /* the factors of a pair and of its successor in a term of p */
    const double *lower, *upper;   /* the factors of degrees l − 1 and l + 1 in sin θ ∂/∂θ */
    const long *first_pairs;       /* [m][strip] */
    const double *initial_values;  /* [m][strip][p of the two pairs before the first][latitude] */
);

/* One field on the grid, and its rows of coefficients.
 *
 * With `sign` = 0 it is the scalar `row`. With `sign` = ±1 it is the vector component
 * ±∂row/∂θ + (∂`other_row`/∂φ)/sin θ. An analysis lists a vector's components consecutively, with
 * the signs +1 and −1, and writes only `row`. */
EXPORT_STRUCT(Channel,
    double *row;
    const double *other_row;
    const double *by_degree;  /* a factor on a scalar's synthesis, or on a component's analysis */
    long sign, field;
    long dphi_field;          /* a synthesis also writes ∂/∂φ to this field, unless it is −1 */
    long is_subtracted;       /* an analysis subtracts the scalar from `row` */
);

/* The tables of one order. Its pairs cover its `degree_count` coefficients, and l_max + 1. */
typedef struct {
    long degree_count, pair_count, row_offset;
    const double *recurrence;
    const Pair *own, *next, *lower, *upper;
    const long *first_pairs;
    const Recurrence *initial_values;
} Order;

INLINE Order load_order(const Legendre *p, long m)
{
    const long degree_count = p->l_max + 1 - m, offset = p->pair_offsets[m];
#define PAIRS(name) (const Pair *)p->name + offset
    return (Order){degree_count, degree_count / 2 + 1, m * (2 * p->l_max + 3 - m),
                   p->recurrence + 2 * offset, PAIRS(own), PAIRS(next), PAIRS(lower), PAIRS(upper),
                   p->first_pairs + m * p->strip_count,
                   (const Recurrence *)p->initial_values + m * p->strip_count};
}

INLINE Complex *locate_orders(const Legendre *p, long strip, long channel)
{
    const long offset = (strip * p->channel_count + channel) * p->channel_size;
    return (Complex *)(p->fourier_coefficients + offset);
}

INLINE void prefetch_order(const Complex *orders, long m)
{
    for (long i = 0; i < 2 * STRIP; i += CACHE_LINE)
        __builtin_prefetch((Real *)(orders + 2 * m) + i, 0, 2);
}

/* The northern half of a strip in a table of latitudes. */
INLINE Lanes load_northern(const Real *table, long strip)
{
    return ((const Complex *)table)[strip].re;
}

/* The pair of the upper degree of `a` and the lower degree of `b`. */
INLINE Pair join_pairs(Pair a, Pair b) { return SHUFFLE(a, b, 2, 3, 4, 5); }
INLINE Pair times_im(double m, Pair a) { return (Pair){-m, m, -m, m} * SHUFFLE(a, a, 1, 0, 3, 2); }

/* An assignment of the struct would copy it in halves of vectors, which stalls the next load. */
INLINE Recurrence load_recurrence(const Recurrence *source)
{
    Recurrence state;
    UNROLLED for (long n = 0; n < WIDE_PARTS; n++) {
        state.before.parts[n] = source->before.parts[n];
        state.last.parts[n] = source->last.parts[n];
    }
    return state;
}

/* Advance `state` to pair k in a strip, and return its polynomials. */
INLINE Lanes advance_recurrence(const Legendre *p, const Order *o, long strip, long k,
                                Recurrence *state)
{
    UNROLLED for (long n = 0; n < WIDE_PARTS; n++) {
        const WidePart x2 = ((const Wide *)p->cos_squared)[strip].parts[n];
        const WidePart last = state->last.parts[n];
        state->last.parts[n] =
            (o->recurrence[2 * k] * x2 + o->recurrence[2 * k + 1]) * last - state->before.parts[n];
        state->before.parts[n] = last;
    }
#ifndef SINGLE_PRECISION
    return state->last.parts[0];
#elif LANES == 8 /* GCC would pass the vectors through memory */
    return _mm256_set_m128(_mm256_cvtpd_ps(state->last.parts[1]),
                           _mm256_cvtpd_ps(state->last.parts[0]));
#else
    typedef double Whole __attribute__((vector_size(sizeof(Wide)), aligned(8), may_alias));
    return __builtin_convertvector(*(Whole *)&state->last, Lanes);
#endif
}

/* The last pair of an order, which has no coefficient of degree l_max + 1. */
INLINE Pair load_last_pair(const Order *o, const double *row)
{
    const double *last = row + 2 * o->degree_count - 2;
    return o->degree_count % 2 ? (Pair){last[0], last[1], 0, 0} : (Pair){0};
}

/* Write the coefficients of the polynomials p, from those of the harmonics. The loops run downward,
 * so that only their first pair is incomplete. */
INLINE void compute_terms(const Order *o, const Channel *channel, long m, RealPair *restrict terms)
{
    const double *row = channel->row + o->row_offset;
    const Pair *pairs = (const Pair *)row;
    const long last = o->pair_count - 1;
    Pair current = load_last_pair(o, row), successor = {0};
#define WRITE_TERM(k, value)                                                                     \
    {                                                                                            \
        const Pair pair = value;                                                                 \
        terms[k] = __builtin_convertvector(o->own[k] * pair + o->next[k] * successor, RealPair); \
        successor = pair;                                                                        \
    }
    if (channel->sign) {
        /* Without `other_row`, `row` is read in its place and multiplied by zero. */
        const double *other = channel->other_row ? channel->other_row + o->row_offset : row;
        const double order = channel->other_row ? m : 0, sign = channel->sign;
        Pair above = join_pairs(current, (Pair){0}), rotated = load_last_pair(o, other);
        for (long k = last; k >= 0; k--) {
            const Pair previous = k ? pairs[k - 1] : (Pair){0};
            const Pair below = join_pairs(previous, current);
            const Pair derivative = o->lower[k] * below + o->upper[k] * above;
            WRITE_TERM(k, sign * derivative + times_im(order, rotated))
            current = previous, above = below, rotated = ((const Pair *)other)[k ? k - 1 : 0];
        }
    } else if (channel->by_degree) {
        const Pair *factors = (const Pair *)(channel->by_degree + 2 * m);
        WRITE_TERM(last, factors[last] * current)
        for (long k = last - 1; k >= 0; k--) WRITE_TERM(k, factors[k] * pairs[k])
    } else {
        WRITE_TERM(last, current)
        for (long k = last - 1; k >= 0; k--) WRITE_TERM(k, pairs[k])
    }
}

/* The polynomials of one pair in a block of strips. */
typedef Lanes Block[BLOCK_STRIPS];

INLINE void compute_polynomials(const Legendre *p, const Order *o, long strip, const long width,
                                Block *restrict polynomials)
{
    Recurrence states[BLOCK_STRIPS];
    UNROLLED for (long j = 0; j < width; j++) states[j] = load_recurrence(o->initial_values + strip + j);
    for (long k = o->first_pairs[strip]; k < o->pair_count; k++)
        UNROLLED for (long j = 0; j < width; j++)
            polynomials[k][j] = advance_recurrence(p, o, strip + j, k, states + j);
}

/* Sum one channel's terms in `width` strips, and write their Fourier coefficients. */
INLINE void synthesise_block(const Legendre *p, const Order *o, long m, long strip,
                             const long width, long c, int is_component, const RealPair *terms,
                             Block *polynomials)
{
    Lanes sums[BLOCK_STRIPS][4] = {0};
    UNROLLED for (long j = 0; j < width; j++) prefetch_order(locate_orders(p, strip + j, c), m + 1);
    for (long k = o->first_pairs[strip]; k < o->pair_count; k++)
        UNROLLED for (long n = 0; n < 4; n++)
            UNROLLED for (long j = 0; j < width; j++)
                sums[j][n] += ((const Real *)(terms + k))[n] * polynomials[k][j];
    UNROLLED for (long j = 0; j < width; j++) {
        Lanes scale = (Lanes){0} + 1;
        if (is_component) scale = load_northern(p->per_sin_t, strip + j);
        const Lanes x = scale * load_northern(p->cos_t, strip + j), *s = sums[j];
        const Complex north = {scale * s[0] + x * s[2], scale * s[1] + x * s[3]};
        const Complex south = {scale * s[0] - x * s[2], scale * s[1] - x * s[3]};
        Complex *rows = locate_orders(p, strip + j, c) + 2 * m;
        rows[0] = (Complex){north.re - south.im, south.re + north.im};
        rows[1] = (Complex){north.re + south.im, south.re - north.im};
    }
}

/* Prefetch the part of the coefficients and tables of order m that belongs to this block. */
INLINE void prefetch_next_order(const Legendre *p, const Channel *channels, long count, long m,
                                long block)
{
    const Order o = load_order(p, m);
    for (long k = 2 * block; k < o.pair_count; k += 2 * (p->strip_count / BLOCK_STRIPS)) {
        __builtin_prefetch(o.own + k), __builtin_prefetch(o.next + k);
        __builtin_prefetch(o.lower + k), __builtin_prefetch(o.upper + k);
        __builtin_prefetch(o.recurrence + 2 * k);
        for (long c = 0; c < count; c++) __builtin_prefetch(channels[c].row + o.row_offset + 4 * k);
    }
}

OUTLINED void synthesise_order(const Legendre *tables, const Channel *channels, long count, long m)
{
    const Legendre p = *tables;
    const Order o = load_order(&p, m);
    RealPair terms[count][o.pair_count] __attribute__((aligned(64)));
    Block polynomials[o.pair_count] __attribute__((aligned(64)));
    for (long c = 0; c < count; c++) {
        compute_terms(&o, channels + c, m, terms[c]);
        if (!m) /* a real field has no imaginary part in this order */
            for (long k = 0; k < o.pair_count; k++) terms[c][k] *= (RealPair){1, 0, 1, 0};
    }
#define SYNTHESISE_BLOCK(strip, width)                                                      \
    {                                                                                       \
        compute_polynomials(&p, &o, strip, width, polynomials);                             \
        for (long c = 0; c < count; c++)                                                    \
            synthesise_block(&p, &o, m, strip, width, c, channels[c].sign, terms[c], polynomials); \
    }
    const long remainder = p.strip_count % BLOCK_STRIPS;
    if (remainder == 1) SYNTHESISE_BLOCK(0, 1)
    if (remainder == 2) SYNTHESISE_BLOCK(0, 2)
    for (long strip = remainder; strip < p.strip_count; strip += BLOCK_STRIPS) {
        if (m < p.m_max) prefetch_next_order(&p, channels, count, m + 1, strip / BLOCK_STRIPS);
        SYNTHESISE_BLOCK(strip, BLOCK_STRIPS)
    }
}

/* The sum over the lanes of each of four vectors. */
INLINE Pair sum_lanes(const Lanes *vectors)
{
    RealPair v[4];
    UNROLLED for (long n = 0; n < 4; n++) {
        const union { Lanes lanes; RealPair parts[LANES / 4]; } split = {vectors[n]};
        v[n] = split.parts[0];
        for (long j = 1; j < LANES / 4; j++) v[n] += split.parts[j];
    }
    const RealPair a = SHUFFLE(v[0], v[1], 0, 4, 2, 6) + SHUFFLE(v[0], v[1], 1, 5, 3, 7);
    const RealPair b = SHUFFLE(v[2], v[3], 0, 4, 2, 6) + SHUFFLE(v[2], v[3], 1, 5, 3, 7);
    return __builtin_convertvector(SHUFFLE(a, b, 0, 1, 6, 7) + SHUFFLE(a, b, 2, 3, 4, 5), Pair);
}

/* The weighted even and odd parts of one channel in one strip, as the four factors of a pair. */
INLINE void load_parts(const Legendre *p, long m, long strip, long c, int is_component,
                       Lanes *parts)
{
    const Complex *rows = locate_orders(p, strip, c) + 2 * m, a = rows[0], b = rows[m > 0];
    const Complex north = {a.re + b.re, a.im - b.im}, south = {a.im + b.im, b.re - a.re};
    prefetch_order(rows, 1);
    Lanes weight = 0.5f * load_northern(p->area, strip);
    if (is_component) weight *= load_northern(p->per_sin_t, strip);
    const Lanes odd_weight = weight * load_northern(p->cos_t, strip);
    parts[0] = weight * (north.re + south.re), parts[2] = odd_weight * (north.re - south.re);
    parts[1] = weight * (north.im + south.im), parts[3] = odd_weight * (north.im - south.im);
}

/* Write one channel's coefficients. `pairs` has its projections on the harmonics, up to degree
 * l_max + 1, and `partner` those of a vector's other component. This is the transpose of
 * `compute_terms`. */
INLINE void store_coefficients(const Order *o, const Channel *channel, long m, const Pair *pairs,
                               const Pair *partner)
{
    double *row = channel->row + o->row_offset;
    const double sign = channel->sign;
    Pair below = {0};
    for (long k = 0; 2 * k < o->degree_count; k++) {
        Pair value = pairs[k];
        if (channel->sign) {
            const Pair upper = o->upper[k] * value;
            const Pair derivative = join_pairs(below, upper)
                                  + join_pairs(o->lower[k] * value, o->lower[k + 1] * pairs[k + 1]);
            value = ((const Pair *)(channel->by_degree + 2 * m))[k]
                  * (sign * derivative - times_im(m, partner[k]));
            below = upper;
        }
        const int is_complete = 2 * k + 1 < o->degree_count;
        if (channel->is_subtracted)
            value = (is_complete ? ((const Pair *)row)[k] : load_last_pair(o, row)) - value;
        if (is_complete) ((Pair *)row)[k] = value;
        else row[4 * k] = value[0], row[4 * k + 1] = value[1];
    }
}

OUTLINED void analyse_order(const Legendre *tables, const Channel *channels, long count, long m)
{
    const Legendre p = *tables;
    const Order o = load_order(&p, m);
    Lanes parts[count][p.strip_count][4] __attribute__((aligned(64)));
    Lanes polynomials[p.strip_count][BLOCK_PAIRS] __attribute__((aligned(64)));
    Recurrence states[p.strip_count] __attribute__((aligned(64)));
    Pair terms[count][o.pair_count + BLOCK_PAIRS] __attribute__((aligned(64)));
    long first_strip = p.strip_count;
    for (long k = 0; k < o.pair_count; k += BLOCK_PAIRS) {
        while (first_strip && o.first_pairs[first_strip - 1] <= k) {
            first_strip--;
            states[first_strip] = load_recurrence(o.initial_values + first_strip);
            for (long c = 0; c < count; c++)
                load_parts(&p, m, first_strip, c, channels[c].sign, parts[c][first_strip]);
        }
        for (long strip = first_strip; strip < p.strip_count; strip++) {
            UNROLLED for (long j = 0; j < BLOCK_PAIRS; j++)
                polynomials[strip][j] = advance_recurrence(&p, &o, strip, k + j, states + strip);
        }
        UNROLLED for (long i = 0; i < 4 * BLOCK_PAIRS; i += 8) {
            __builtin_prefetch((const double *)(o.own + k) + i);
            __builtin_prefetch((const double *)(o.next + k) + i);
            __builtin_prefetch((const double *)(o.lower + k) + i);
            __builtin_prefetch((const double *)(o.upper + k) + i);
        }
        for (long c = 0; c < count; c++) {
            Lanes sums[BLOCK_PAIRS][4] = {0};
            UNROLLED for (long i = 0; i < 4 * BLOCK_PAIRS; i += 8)
                __builtin_prefetch(channels[c].row + o.row_offset + 4 * k + i, 1, 2);
            for (long strip = first_strip; strip < p.strip_count; strip++)
                UNROLLED for (long n = 0; n < 4; n++)
                    UNROLLED for (long j = 0; j < BLOCK_PAIRS; j++)
                        sums[j][n] += polynomials[strip][j] * parts[c][strip][n];
            UNROLLED for (long j = 0; j < BLOCK_PAIRS; j++) terms[c][k + j] = sum_lanes(sums[j]);
        }
    }
    for (long c = 0; c < count; c++) {
        terms[c][o.pair_count] = (Pair){0};
        for (long k = o.pair_count - 1; k > 0; k--)
            terms[c][k] = o.own[k] * terms[c][k] + o.next[k - 1] * terms[c][k - 1];
        terms[c][0] *= o.own[0];
    }
    for (long c = 0; c < count; c++)
        store_coefficients(&o, channels + c, m, terms[c], terms[c + channels[c].sign]);
}

#endif

/* The Fourier transform of a strip along longitude. core/numerics/fourier.py plans it.
 *
 * Each lane of a vector holds one complex field: a northern latitude and its mirror image. The
 * method is Cooley and Tukey's, by decimation in time, within each prime power of the length.
 * Between prime powers it is Good and Thomas's, which needs no twiddle factors. */
#include "grid.h"

/* The tables of offsets list the rows in the order that they are read, and then in the order that
 * they are written. Each has two versions: for a local and for a stored field. */
EXPORT_STRUCT(Fourier,
    long length;
    const long *radices;
    const long *has_twiddles;  /* for each radix */
    const Real *twiddles;    /* for each such radix, span × (radix − 1) complex factors */
    const Real *roots;       /* exp(2πik/length) for each k */
    const Real *orders;      /* m of each row that the synthesis reads */
    const long *synthesis_offsets, *analysis_offsets;
);

INLINE Complex sum(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex difference(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex times_i(Complex a) { return (Complex){-a.im, a.re}; }
INLINE Complex scale_complex(Real f, Complex a) { return (Complex){f * a.re, f * a.im}; }
INLINE Complex product(const Real *f, Complex a)
{
    return (Complex){f[0] * a.re - f[1] * a.im, f[1] * a.re + f[0] * a.im};
}

/* Butterflies, in place. */
INLINE void butterfly_2(Complex *a, Complex *b)
{
    const Complex total = sum(*a, *b);
    *b = difference(*a, *b), *a = total;
}

INLINE void butterfly_3(Complex *x)
{
    const Real sine = 0.86602540378443864676;
    const Complex total = sum(x[1], x[2]);
    const Complex odd = scale_complex(sine, times_i(difference(x[1], x[2])));
    const Complex even = difference(x[0], scale_complex(0.5f, total));
    x[0] = sum(x[0], total), x[1] = sum(even, odd), x[2] = difference(even, odd);
}

INLINE void butterfly_4(Complex *x)
{
    const Complex even = difference(x[0], x[2]), odd = times_i(difference(x[1], x[3]));
    x[0] = sum(x[0], x[2]), x[2] = sum(x[1], x[3]);
    butterfly_2(x, x + 2);
    x[1] = sum(even, odd), x[3] = difference(even, odd);
}

INLINE void butterfly_5(Complex *x)
{
    /* (cos 72° − cos 144°)/2, sin 72° and sin 144°. The sum of those cosines is −1/2. */
    const Real cosine = 0.55901699437494742410;
    const Real sine_1 = 0.95105651629515357212, sine_2 = 0.58778525229247312917;
    const Complex a = sum(x[1], x[4]), b = sum(x[2], x[3]), total = sum(a, b);
    const Complex c = times_i(difference(x[1], x[4])), d = times_i(difference(x[2], x[3]));
    const Complex mean = difference(x[0], scale_complex(0.25f, total));
    const Complex offset = scale_complex(cosine, difference(a, b));
    x[0] = sum(x[0], total);
    x[1] = sum(mean, offset), x[4] = sum(scale_complex(sine_1, c), scale_complex(sine_2, d));
    x[2] = difference(mean, offset);
    x[3] = difference(scale_complex(sine_2, c), scale_complex(sine_1, d));
    butterfly_2(x + 1, x + 4), butterfly_2(x + 2, x + 3);
}

INLINE void butterfly_8(Complex *x)
{
    Complex even[] = {x[0], x[2], x[4], x[6]}, odd[] = {x[1], x[3], x[5], x[7]};
    butterfly_4(odd);
    odd[1] = scale_complex((Real)M_SQRT1_2, sum(odd[1], times_i(odd[1])));
    odd[2] = times_i(odd[2]);
    odd[3] = scale_complex((Real)M_SQRT1_2, difference(times_i(odd[3]), odd[3]));
    butterfly_4(even);
    UNROLLED for (long j = 0; j < 4; j++)
        x[j] = sum(even[j], odd[j]), x[j + 4] = difference(even[j], odd[j]);
}

/* A butterfly of any odd `radix`. `folded` is scratch space for `radix` values, and every
 * `root_stride`th element of `roots` is a root of unity of that order. */
INLINE void butterfly_odd(Complex *x, Complex *folded, const long radix,
                          const Real *roots, long root_stride)
{
    const Complex first = x[0];
    for (long j = 1; j <= radix / 2; j++) {
        folded[j] = sum(x[j], x[radix - j]);
        folded[radix - j] = times_i(difference(x[j], x[radix - j]));
        x[0] = sum(x[0], folded[j]);
    }
    for (long k = 1; k <= radix / 2; k++) {
        Complex cosines = first, sines = {0};
        for (long j = 1, power = k; j <= radix / 2;
             j++, power += power + k < radix ? k : k - radix) {
            cosines = sum(cosines, scale_complex(roots[2 * root_stride * power], folded[j]));
            sines =
                sum(sines, scale_complex(roots[2 * root_stride * power + 1], folded[radix - j]));
        }
        x[k] = sum(cosines, sines), x[radix - k] = difference(cosines, sines);
    }
}

/* The first butterflies, with the factor im if `orders` is given. The hardware cannot predict the
 * order of the rows, so the same rows of the next transform's input, `next`, are prefetched. */
INLINE void run_first_butterflies(long length, const Real *in, const long *offsets,
                                  const Real *orders, const Real *next,
                                  Complex *restrict work, const long radix)
{
    for (long k = 0; k < length; k += radix) {
        Complex x[8];
        UNROLLED for (long j = 0; j < radix; j++) {
            x[j] = *(const Complex *)(in + offsets[k + j]);
            if (orders) x[j] = scale_complex(orders[k + j], times_i(x[j]));
            else if (next)
                for (long i = 0; i < STRIP; i += CACHE_LINE)
                    __builtin_prefetch(next + offsets[k + j] + i, 0, 2);
        }
        if (radix == 4) butterfly_4(x);
        else butterfly_8(x);
        UNROLLED for (long j = 0; j < radix; j++) work[k + j] = x[j];
    }
}

/* Combine each group of `radix` transforms of length `span` into one. The result goes to `out` if
 * that is given. `x` is scratch space for 2 × `radix` values. */
INLINE void run_butterflies(const Fourier *p, Complex *restrict work, long span, const long radix,
                            const Real *restrict twiddles, Real *restrict out,
                            const long *restrict offsets, Complex *x)
{
    const long root_stride = p->length / radix;
    const Real *restrict roots = p->roots;
    for (Complex *block = work, *end = work + p->length; block < end; block += span * radix)
        for (long k = 0; k < span; k++) {
            UNROLLED for (long j = 0; j < radix; j++) {
                x[j] = block[k + j * span];
                if (twiddles && j) x[j] = product(twiddles + 2 * (k * (radix - 1) + j - 1), x[j]);
            }
            if (radix == 4) butterfly_4(x);
            else if (radix == 8) butterfly_8(x);
            else if (radix == 3) butterfly_3(x);
            else if (radix == 5) butterfly_5(x);
            else butterfly_odd(x, x + radix, radix, roots, root_stride);
            UNROLLED for (long j = 0; j < radix; j++)
                *(out ? (Complex *)(out + offsets[k * radix + j]) : block + k + j * span) = x[j];
        }
}

/* Specialise the butterflies for each use. A constant `radix` keeps them in registers. */
#define BUTTERFLIES(radix)                                                                 \
    {                                                                                      \
        Complex x[2 * (radix)];                                                            \
        const int is_last = span * (radix) == p->length;                                   \
        if (!p->has_twiddles[level] && (radix) % 2) {                                      \
            if (is_last) run_butterflies(p, work, span, radix, 0, out, offsets, x);        \
            else run_butterflies(p, work, span, radix, 0, 0, 0, x);                        \
        } else {                                                                           \
            if (is_last) run_butterflies(p, work, span, radix, twiddles, out, offsets, x); \
            else run_butterflies(p, work, span, radix, twiddles, 0, 0, x);                 \
            twiddles += 2 * span * ((radix) - 1);                                          \
        }                                                                                  \
    }                                                                                      \
    break

__attribute__((noinline, nonnull)) static void run_later_butterflies(
    const Fourier *p, Complex *restrict work, const Real *twiddles, Real *out,
    const long *offsets)
{
    for (long level = 1, span = p->radices[0]; span < p->length; span *= p->radices[level++])
        switch (p->radices[level]) {
            case 3: BUTTERFLIES(3);
            case 4: BUTTERFLIES(4);
            case 5: BUTTERFLIES(5);
            case 8: BUTTERFLIES(8);
            default: BUTTERFLIES(p->radices[level] | 1); /* tells the compiler that it is odd */
        }
}

INLINE void transform_rows(const Fourier *p, const Real *in, Real *out, const long *offsets,
                           const Real *orders, const Real *next)
{
    Complex work[p->length] __attribute__((aligned(64)));
    if (p->radices[0] == 4) run_first_butterflies(p->length, in, offsets, orders, next, work, 4);
    else run_first_butterflies(p->length, in, offsets, orders, next, work, 8);
    run_later_butterflies(p, work, p->twiddles, out, offsets + p->length);
}

/* From a strip's Fourier coefficients to the rows of a field, or of its ∂/∂φ. */
__attribute__((noinline, nonnull)) static void synthesise_rows(
    const Fourier *p, const Real *in, Real *out, long layout, int is_dphi, const Real *next)
{
    const long *offsets = p->synthesis_offsets + layout * 2 * p->length;
    const Real *orders = p->orders;
    if (is_dphi && orders) transform_rows(p, in, out, offsets, orders, 0);
    else transform_rows(p, in, out, offsets, 0, next);
}

OUTLINED void analyse_rows(const Fourier *p, const Real *in, Real *out, long layout)
{
    transform_rows(p, in, out, p->analysis_offsets + layout * 2 * p->length, 0, 0);
}

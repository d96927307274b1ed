/* Data shared by the kernels. Units: R = c = Σ₀ = 1. The polar axis is the disc's.
 *
 * The fields are q = √Σ, s = √E, w = √Σ (v − v_NS) and the tracer a. The suffixes _t and _p mark
 * the θ and φ components, and per_x is 1/x. Under the complete equations, W = E + Π replaces E.
 * core/numerics/native.py reads the lists of names below.
 */
#ifndef LAYER_H
#define LAYER_H

#include "export.h"

/* In the default calling convention Clang passes two floats of a struct as a vector, and then
 * fails to vectorise the loop around the call. */
#if defined(__clang__) && defined(SINGLE_PRECISION)
#define INLINE static inline __attribute__((always_inline, regcall))
#else
#define INLINE static inline __attribute__((always_inline))
#endif

/* The type of the values on the grid. Coefficients of harmonics are always double. A literal that
 * is not an integer needs the suffix f or a cast, or else it promotes its expression to double. */
#ifdef SINGLE_PRECISION
typedef float Real;
#else
typedef double Real;
#endif

/* Coefficients of the terms that the specialised loops of tendencies.h omit. */
#define OPTIONAL_TERMS(X) \
    X(friction) X(drag) X(depletion) X(settling) X(background)

/* Coefficients of the equations; core/numerics/coefficients.py sets the constants. Those from
 * `source` on change during a run: the accretion rate, the grid's longitude and angular velocity,
 * the floors, and the factors that core/numerics/spectral_filter.py defines. */
#define MODEL_COEFFICIENTS(X) \
    X(gravity) X(min_gravity) X(spin) X(tilt_sin) X(tilt_cos) X(disc_speed) X(disc_energy) \
    X(star_flux) X(eddington) X(beta_scale) X(spin_in_gravity) X(energy_offset) OPTIONAL_TERMS(X) \
    X(heating) X(cooling) X(polytrope) X(polytrope_gamma) X(tracer) X(conserving) \
    X(l_max) X(order_ratio) X(sound_factor) \
    X(shock) X(shock_cap) X(drag_cap) X(thermal_time) X(heating_time) X(support) \
    X(support_time) X(refill) X(frame_step) X(local_weight) X(tracer_rate) \
    X(source) X(phase_cos) X(phase_sin) X(frame) X(q_floor) X(s_floor) \
    X(viscous_heat) X(residual_excess) X(residual_spread) X(step) X(lag_cos) X(lag_sin) \
    X(correction_spin_x) X(correction_spin_y) X(correction_spin_z)

/* Fields that exist only while a thread works on their strip of latitudes. The tendencies overwrite
 * the first six, which keeps the working set small. */
#define LOCAL_FIELDS(X) \
    X(W_T) X(W_P) X(Q) X(S) X(A) X(DIV_W) X(CURL_W) X(DPHI_W_T) X(DPHI_W_P) \
    X(DTHETA_Q) X(DPHI_Q) X(DTHETA_S) X(DPHI_S) X(DTHETA_A) X(DPHI_A)

/* Fields on the whole grid. The dissipation keeps its input in the last four, and the diagnostics
 * their output. */
#define STORED_FIELDS(X) \
    X(CORRECTION_MASS) X(CORRECTION_ENERGY) X(CORRECTION_T) X(CORRECTION_P) X(HEAT) \
    X(STORED_W_T) X(STORED_W_P) X(STORED_Q) X(PER_Q)

/* Functions of latitude. `belt` is the source S over Ṁ. */
#define LATITUDE_TABLES(X) X(cos_t) X(sin_t) X(per_sin_t) X(area) X(belt) X(s_floor) X(per_s_floor)

/* Reductions over the sphere: integrals before SUM_END, maxima after it. */
#define TOTALS(X) \
    X(GAIN_MASS) X(TORQUE_X) X(TORQUE_Y) X(TORQUE_Z) X(GAIN_ENERGY) \
    X(FLOOR_MASS) X(FLOOR_ENERGY) X(MASS_TENDENCY) \
    X(MASS) X(J_X) X(J_Y) X(J_Z) X(ENERGY) X(KINETIC_T) X(KINETIC_P) \
    X(RADIATED) X(UNLIMITED_FLUX) X(SUPPORT_WITHHELD) X(COOLING_WITHHELD) X(EXCHANGED) \
    X(HEATING_WITHHELD) X(SHOCK_CAPPED_AREA) X(TRACER_LIMITED_AREA) \
    X(UNBOUND_AREA) X(CAVITY_AREA) X(DRAG_POWER) X(DRAG_WITHHELD) X(STRAIN) \
    X(SLIP) X(SLIP_FOURTH) X(NUMERICAL_HEAT) X(DISSIPATED) X(MISSED_MASS_RATE) \
    X(INERTIA_XX) X(INERTIA_YY) X(INERTIA_ZZ) X(INERTIA_XY) X(INERTIA_XZ) X(INERTIA_YZ) X(SUM_END) \
    X(RATE_SLOWER) X(RATE) X(RATE_FASTER) X(DAMPING) X(Q_RESIDUAL) X(S_RESIDUAL) \
    X(ROUGHNESS) X(THICKNESS)

#define AS_DOUBLE(name) double name;
#define AS_REAL(name) Real name;
#define AS_ITEM(name) name,
EXPORT_STRUCT(Constants, MODEL_COEFFICIENTS(AS_DOUBLE));
/* A pass's copy of the `Constants`. */
typedef struct { MODEL_COEFFICIENTS(AS_REAL) } Model;
enum { LOCAL_FIELDS(AS_ITEM) STORED_FIELDS(AS_ITEM) N_LOCAL_FIELDS = CORRECTION_MASS };
enum { TOTALS(AS_ITEM) N_TOTALS };

/* The pointwise kernels process this many longitudes of a strip at a time. */
enum { TILE_LONGITUDES = 8 };

/* A call table has CALL_WORDS words per call: a function's address, then its arguments. */
enum { CALL_WORDS = 8 };

/* A state is this many rows of coefficients: the two potentials of w, then q, s and the tracer. */
enum { STATE_ROWS = 5 };

/* Components along θ and φ. */
typedef struct { Real t, p; } Vector;

INLINE Real maximum(Real a, Real b) { return a > b ? a : b; }
INLINE Real minimum(Real a, Real b) { return a < b ? a : b; }
INLINE Real square(Real a) { return a * a; }
INLINE Real dot(Vector a, Vector b) { return a.t * b.t + a.p * b.p; }
INLINE Vector times(Real a, Vector b) { return (Vector){a * b.t, a * b.p}; }
INLINE Vector plus(Vector a, Vector b) { return (Vector){a.t + b.t, a.p + b.p}; }
INLINE Vector minus(Vector a, Vector b) { return (Vector){a.t - b.t, a.p - b.p}; }
/* r̂ × a */
INLINE Vector rotate_90(Vector a) { return (Vector){-a.p, a.t}; }

#endif

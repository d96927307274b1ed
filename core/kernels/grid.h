/* The layout of the grid, and the loops of the pointwise kernels over it.
 *
 * A strip is LANES northern latitudes and their southern mirror images, at all longitudes. A tile
 * is TILE_LONGITUDES longitudes of a strip, and fits in the L1 cache with all its fields.
 */
#ifndef GRID_H
#define GRID_H

#include "layer.h"

enum { STRIP = 2 * LANES, TILE = TILE_LONGITUDES * STRIP, CACHE_LINE = 64 / sizeof(Real) };

/* Clang compiles the body of an OpenMP region for the baseline, so such functions do the work. */
#define OUTLINED __attribute__((noinline)) static
#ifdef __clang__
#pragma clang diagnostic ignored "-Wpass-failed" /* for loops of variable length */
#define UNROLLED PRAGMA(clang loop unroll(full))
#define VECTORISED \
    PRAGMA(clang loop vectorize(assume_safety) vectorize_width(LANES) interleave_count(1))
#else
#define UNROLLED PRAGMA(GCC unroll 8)
#define VECTORISED PRAGMA(GCC ivdep)
#endif

typedef Real Lanes __attribute__((vector_size(sizeof(Real) * LANES), aligned(4), may_alias));
/* A row of a strip: the real parts are the northern latitudes, and the imaginary the southern. */
typedef struct __attribute__((may_alias)) { Lanes re, im; } Complex;
/* One value for each point of a tile. */
typedef Real Row[TILE] __attribute__((aligned(64)));

#define AS_POINTER(name) const Real *name;
#define AS_ROW(name) Row name;

/* A table of latitudes has STRIP values per strip. The arrays of fields and totals are indexed:
 *     local            [thread][tile][field][point], with threads `local_size` apart
 *     stored           [field][strip][tile][point], with fields `stored_size` apart
 *     latitude_totals  [strip][total][latitude] */
EXPORT_STRUCT(Grid,
    long strip_count, n_lon, local_size, stored_size, threads;
    Real *local, *stored;
    double *latitude_totals, *totals;
    const Real *cos_p, *sin_p;
    LATITUDE_TABLES(AS_POINTER)
);

/* One thread's current strip. cos_p and sin_p give the inertial longitudes of the current tile.
 * Each point of a tile has its own totals, so that no loop contains a reduction. */
typedef struct {
    LATITUDE_TABLES(AS_ROW)
    Row cos_p, sin_p, totals[N_TOTALS];
    const Grid *grid;
    Real *local, *stored;
} Strip;

typedef struct { Strip *strip; Real *local, *stored; long stored_size; } Tile;

INLINE Tile load_tile(Strip *strip, const Model *m, long index)
{
    const Real *cos_p = strip->grid->cos_p + index * TILE_LONGITUDES;
    const Real *sin_p = strip->grid->sin_p + index * TILE_LONGITUDES;
    for (long j = 0; j < TILE_LONGITUDES; j++) {
        const Lanes cosine = (Lanes){0} + (cos_p[j] * m->phase_cos - sin_p[j] * m->phase_sin);
        const Lanes sine = (Lanes){0} + (sin_p[j] * m->phase_cos + cos_p[j] * m->phase_sin);
        ((Complex *)strip->cos_p)[j] = (Complex){cosine, cosine};
        ((Complex *)strip->sin_p)[j] = (Complex){sine, sine};
    }
    return (Tile){strip, strip->local + index * N_LOCAL_FIELDS * TILE, strip->stored + index * TILE,
                  strip->grid->stored_size};
}

/* Define and export a pointwise kernel, which a `Pass` runs on every strip. */
typedef void Kernel(Strip *strip, const Model *model);
#define KERNEL(name) EXPORT(void, name, void *strip, const Model *model)

/* Loops over the tiles `t` of a strip, and over the points `i` of a tile. */
#define FOR_EACH_TILE(strip, model)                                                             \
    for (long index = 0; index < ((Strip *)strip)->grid->n_lon / TILE_LONGITUDES; index++)      \
        for (Tile t = load_tile(strip, model, index), *once = &t; once; once = 0)
#define FOR_EACH_POINT VECTORISED for (long i = 0; i < TILE; i++)

/* At point i of tile t: a field, a table of the strip, and the totals. */
#define AT(name)                                                   \
    (*((int)(name) < N_LOCAL_FIELDS ? t.local + (name) * TILE + i  \
                                    : t.stored + ((name) - N_LOCAL_FIELDS) * t.stored_size + i))
#define TABLE(name) t.strip->name[i]
#define POINT_TOTALS (t.strip->totals[0] + i)
/* One total, given `Real *sums = POINT_TOTALS`. */
#define TOTAL(name) sums[(name) * TILE]

/* Add r̂ × `vector` to the three totals that start at index `first`, in the inertial frame. */
typedef struct { Real cos_t, sin_t, cos_p, sin_p; } Direction;
INLINE void add_moment(Real *sums, const int first, Direction r, Vector vector)
{
    const Real outward = -vector.p * r.cos_t;
    TOTAL(first) += outward * r.cos_p - vector.t * r.sin_p;
    TOTAL(first + 1) += outward * r.sin_p + vector.t * r.cos_p;
    TOTAL(first + 2) += vector.p * r.sin_t;
}
#define DIRECTION (Direction){TABLE(cos_t), TABLE(sin_t), TABLE(cos_p), TABLE(sin_p)}

#endif

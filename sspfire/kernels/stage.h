/* What the DG0 and DG1 stages share.

   A stage copies some cells' means into scratch, which stays in the cache, and makes all its passes there. tiles.h goes
   through any mesh in that way, and rows.h through a grid. Passes see no difference. */
#include "layout.h"

#include "equation.h" /* written by printer.py */

enum { MEAN, OFFSET }; /* the components of a state: in DG1, each corner's offset follows the mean */

typedef struct {
  int32_t first_row;  /* in the tables by tile */
  int32_t first_pack; /* in the state, and in the tables by owned cell */
  /* How many of its packs are updated, need slopes, need ranges, and are read. Each set contains the one before. */
  int32_t inner, sloped, ranged, read;
  int32_t first_vertex, vertices; /* in `around` */
} Tile;

/* One row of a strip of a grid. Its packs are counted as in scratch, and all else is relative to that count. */
typedef struct {
  int32_t first_row, first_pack, south_faces, north_faces, west_faces; /* in the tables and the fields */
  int32_t to_south, to_north, to_far_north;                            /* in scratch */
  int32_t inner_begin, inner_end, crossed_begin, crossed_end, sloped_begin, sloped_end;
  int32_t ranged_begin, ranged_end, read_begin, read_end, first_wall, end_wall;
} Row;

/* A face on a grid's boundary, with the places in scratch on its two sides. */
typedef struct {
  int32_t cell, ghost, face, has_value;
} Wall;

typedef struct {
  int64_t tiles, slot_packs, face_packs, valence;
  const Tile *tile;
  const Row *row;
  const Wall *wall;
  const link *target;                    /* by owned cell of a grid: its slot */
  const link *slot, *neighbour, *around; /* by tile; the last two point into scratch */
  const int32_t *vertex;                 /* by tile: each corner's row among the tile's in `around` */
  const int32_t *shape;                  /* by tile: congruent cells share a row of `geometry` */
  const link *outer, *face;              /* by owned cell: DG1's traces across its faces, and the faces */
  const int32_t *touches_boundary;       /* by owned pack */
  const int32_t *scattered;
  const link *across;                    /* by owned cell: the neighbour's value at each face, in arrays by face */
  const double *geometry;
  const double *diffusion;               /* by tile: rows of DIFFUSION numbers */
  const double *capacity, *inverse_capacity, *is_boundary, *source; /* by owned cell, and zero in padding */
  double *scratch, *joined;
} Mesh;

typedef struct {
  int64_t blocks, is_divergent, is_open, checks_locally, breaches;
  const double *const *field; /* fluxes through the faces, each shared or by member */
  const double *amount;       /* [field][member]: dS where a field is one noise mode, and otherwise 1 */
  const double *parameter;    /* [Constant in phi][member] */
  const double *source_amount; /* [term][member]: its gain, times dS for noise */
  const double *diffusivity;  /* [member]: its gain */
  const double *floor, *ceiling; /* [member]: the interval that is kept */
  const double *scale;        /* [member]: the size of its values */
  double *exact_share;        /* [member]: the greatest above 1 */
  double *budget;             /* [through the boundary or from sources][block][WIDTH]: the mass that a stage adds */
  const double *low, *high, *tolerance; /* [member] */
  double *excess;             /* [member]: the worst breach of the local maximum principle */
  int64_t *excess_slot;
} Step;

/* One tile of one block of members. */
typedef struct {
  Mesh mesh;
  Tile tile;
  Row row;
  int64_t position; /* among the tiles or rows */
  Step *step;
  int64_t block, block_in_state;
  struct {
    const int32_t *inner, *sloped, *ranged, *read, *vertices;
  } listed;                /* in local.c, the packs that each pass visits */
  const double *fractions; /* and by owned cell, the share of the step that its substep takes */
  const double *field[FIELDS];
  vec weight[FIELDS], low, high, tolerance;
  vec parameter[PARAMETERS + 1], source_weight[SOURCE_TERMS + 1], diffusivity, floor, ceiling;
} Work;

typedef struct {
  vec through, sourced;
} Budget;

#ifndef IS_LOCAL
#define IS_LOCAL 0
#endif

/* Only two offsets are kept, since opposite faces have opposite ones. */
#define TWO_OFFSETS (STREAMS && IS_RECTANGULAR)
#define SIDES (TWO_OFFSETS ? 2 : FACES)

INLINE double *scratch(const Work *w, int array) { return w->mesh.scratch + (int64_t)array * SCRATCH_PACKS * WIDTH; }

/* Where a component starts in a state, in packs. */
INLINE int64_t start_of(const Work *w, int component) {
  return (w->block_in_state * COMPONENTS + component) * w->mesh.slot_packs;
}

/* Both give FOR_EACH, by which every pass goes through one of the sets of packs, and say what lies round pack i. */
#if STREAMS
#include "rows.h"
#else
#include "tiles.h"
#endif

INLINE vec in_substep(const Work *w, int i, vec change) { return IS_LOCAL ? change * pack(w->fractions, i) : change; }

INLINE const double *geometry(const Work *w, int i) {
  return w->mesh.geometry + (int64_t)w->mesh.shape[in_rings(w, i)] * GEOMETRY * PACK;
}

INLINE Work start_block(const Mesh *mesh, Step *step, int64_t block, double dt, double noise) {
  Work w = {.mesh = *mesh, .step = step, .block = block, .block_in_state = IS_LOCAL ? 0 : block};
  EACH(k, FIELDS) {
    w.field[k] = step->field[k] + (field_is_shared[k] ? 0 : block * mesh->face_packs * WIDTH);
    w.weight[k] = of_members(step->amount, k * step->blocks + block) * (field_is_noise[k] ? noise : dt);
  }
  EACH(k, PARAMETERS) w.parameter[k] = of_members(step->parameter, k * step->blocks + block);
  for (int k = 0; k < SOURCE_TERMS; k++)
    w.source_weight[k] = of_members(step->source_amount, k * step->blocks + block) * (source_is_noise[k] ? noise : dt);
  w.diffusivity = of_members(step->diffusivity, block) * dt;
  w.floor = of_members(step->floor, block);
  w.ceiling = of_members(step->ceiling, block);
  w.low = of_members(step->low, block);
  w.high = of_members(step->high, block);
  w.tolerance = of_members(step->tolerance, block);
  return w;
}

INLINE void add_to_budget(const Work *w, Budget gained, double weight) {
  double *through = w->step->budget + w->block * WIDTH, *sourced = through + w->step->blocks * WIDTH;
  store(through, load(through) + weight * gained.through);
  store(sourced, load(sourced) + weight * gained.sourced);
}

INLINE vec unless_padding(const Work *w, int i, vec x) {
  return PACK == 1 ? x : if_positive(shared_pack(w->mesh.capacity, owned(w, i)), x, all(0));
}

INLINE vec is_boundary(const Work *w, int i, int f) { return shared_pack(w->mesh.is_boundary, owned(w, i) * FACES + f); }

#define FOR_OPEN_FACES(w, i, f) \
  if ((w)->step->is_open)       \
    FOR_EACH(w, inner, i)       \
  if (RARELY((w)->mesh.touches_boundary[owned(w, i)])) for (int f = 0; f < FACES; f++)

INLINE void copy_means(const Work *w, const double *state) {
  const double *means = state + start_of(w, MEAN) * WIDTH;
  FOR_EACH(w, read, i) {
    if (STREAMS) fetch(means + w->mesh.slot[in_rings(w, i) + AHEAD]);
    set_pack(scratch(w, MEANS), i, follow(means, w->mesh.slot[in_rings(w, i)], w->mesh.scattered));
  }
}

/* H(q) = sum of c[j] phi_j(q) goes through a face. Drift and noise are joined here, before any upwinding. */
INLINE void join_fields(const Work *w, link face, vec c[SHAPES]) {
  int is_begun[SHAPES] = {0};
  EACH(j, SHAPES) c[j] = all(0);
  EACH(k, FIELDS) {
    if (STREAMS) fetch(w->field[k] + face + 2 * AHEAD * WIDTH);
    vec flux = field_is_shared[k] ? at_shared(w, w->field[k], face) : at(w, w->field[k], face);
    c[field_shape[k]] = is_begun[field_shape[k]]++ ? mul_add(w->weight[k], flux, c[field_shape[k]]) : w->weight[k] * flux;
  }
}

INLINE void outward_flux(const Work *w, int i, int f, vec c[SHAPES]) {
  if (!JOINS_FIELDS) join_fields(w, face_of(w, i, f), c);
  else EACH(j, SHAPES) c[j] = at(w, w->mesh.joined + j * w->mesh.face_packs * WIDTH, face_of(w, i, f));
  EACH(j, SHAPES) c[j] *= OUTWARD(w, i, f);
}

/* Reduce `factor` until mean + factor * offset lies in [low, high]. A zero offset changes nothing. */
INLINE vec keep_within(vec factor, vec mean, vec offset, vec low, vec high) {
  return least(quotient(if_minus(offset, low, high) - mean, offset), factor);
}

INLINE vec excess_over(vec x, vec low, vec high) { return most(low - x, x - high); }

static __attribute__((noinline, cold)) void record_excess(Step *step, int64_t block, int64_t i, vec excess) {
  for (int lane = 0; lane < WIDTH; lane++) {
    int64_t member = block * LANES + lane % LANES;
    if (excess[lane] > step->tolerance[member] && excess[lane] > step->excess[member]) {
      step->breaches++;
      step->excess[member] = excess[lane];
      step->excess_slot[member] = i * PACK + lane / LANES;
    }
  }
}

/* How much of the way to the interval's end a change goes. */
INLINE vec share_of_room(const Work *w, vec mean, vec change, vec rounding) {
  return magnitude(change) / (most(if_minus(change, mean - w->floor, w->ceiling - mean), all(0)) + rounding);
}

/* Slopes that come from samples prove nothing. But if the terms' exact shares add up to at most 1, the new mean is an
   average of values in the interval. [low, high] is the range of the face neighbours. */
INLINE void check_room(const Work *w, int i, vec mean, vec moved, vec sourced, vec low, vec high) {
  if (IS_QUADRATIC && SOURCE_IS_QUADRATIC) return;
  const vec size = most(most(magnitude(low), magnitude(high)), of_members(w->step->scale, w->block));
  const vec rounding = STAGE_ROUNDING * size + 0x1p-1000;
  const vec share = unless_padding(w, i, share_of_room(w, mean, moved, rounding) + share_of_room(w, mean, sourced, rounding));
  for (int lane = 0; RARELY(any_less(all(1), share)) && lane < WIDTH; lane++) {
    double *worst = w->step->exact_share + w->block * LANES + lane % LANES;
    if (share[lane] > 1 && share[lane] > *worst) *worst = share[lane];
  }
}

/* The limiter's C. All give widen(), which takes in what their maximum principle allows beyond the face neighbours. For
   DG0, reconstruct() fills OFFSETS with trace - mean at each face. For DG1, limit_tile() limits a state in place. */
#include "limiter.h"

/* Check a new mean against the local maximum principle. [low, high] is the range of the face neighbours. */
INLINE void check_locally(const Work *w, int i, vec updated, vec low, vec high) {
  if (!RARELY(any_less(w->tolerance, excess_over(updated, low, high)))) return;
  EACH(f, FACES) widen(w, i, f, &low, &high);
  vec excess = excess_over(updated, low, high);
  /* A source may have raised the values far above those that the tolerance was made for. */
  excess = if_less(STAGE_ROUNDING * most(magnitude(low), magnitude(high)), excess, excess, all(0));
  if (STREAMS) excess = unless_padding(w, i, excess);
  if (any_less(w->tolerance, excess)) record_excess(w->step, w->block, owned(w, i), excess);
}

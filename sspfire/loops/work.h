/* What a stage is given: the mesh's tables, the step's data, and its own place in both. */
#pragma once
#include "layout.h"
#include "equation.h" /* written by codegen/printer.py */

enum { MEAN, OFFSET }; /* the components of a state: in DG1, each corner's offset follows the mean */
enum { NODES = COMPONENTS > 1 ? CORNERS : 1 }; /* of a cell, at which sources act */

typedef struct {
  int32_t first_row;  /* in the tables by tile */
  int32_t first_pack; /* in the state, and in the tables by owned cell */
  /* How many of its packs are updated, need slopes, need ranges, and are read. Each set contains the one before. */
  int32_t inner, sloped, ranged, read;
  int32_t first_vertex, vertices; /* in `around` */
  int32_t first_face, interior_faces, faces; /* in the tables by listed face, where the boundary's come last */
} Tile;

/* One row of a strip of a grid. Its packs are counted as in scratch, and all else is relative to that count. */
typedef struct {
  int32_t first_row, first_pack, south_faces, north_faces, west_faces; /* in the tables and the fields */
  int32_t to_south, to_north, to_far_south, to_far_north;              /* in scratch */
  int32_t inner_begin, inner_end, crossed_begin, crossed_end, sloped_begin, sloped_end;
  int32_t ranged_begin, ranged_end, read_begin, read_end, first_wall, end_wall;
} Row;

/* A face on a grid's boundary, with the places in scratch on its two sides. */
typedef struct {
  int32_t cell, ghost, face, has_value;
} Wall;

typedef struct {
  int64_t tiles, slot_packs, face_packs, valence, first_ghost, ghosts, first_bed_pack;
  const Tile *tile;
  const Row *row;
  const Wall *wall;
  const link *target;                    /* by owned cell of a grid: its slot */
  const link *slot, *neighbour, *around; /* by tile; the last two point into scratch */
  const link *second;                    /* as `neighbour`, across that one's far face */
  const int32_t *vertex;                 /* by tile: each corner's row among the tile's in `around` */
  const int32_t *shape;                  /* by tile: congruent cells share a row of `geometry` */
  const link *outer, *face;              /* by owned cell: DG1's traces across its faces, and the faces */
  const int32_t *touches_boundary;       /* by owned pack */
  const int32_t *scattered, *ghost_cell;
  const link *across;                    /* by owned cell: the neighbour's value at each face, in arrays by face */
  /* Only a stage that takes each face's flux once has its tiles' faces listed. */
  const link *side;                      /* by owned cell: its own side of each face, in the arrays of fluxes */
  const link *corner_side;               /* in DG1, the same for each of its own corners of each face */
  const link *traces, *beside;           /* by listed face: the traces on its two sides, and the two cells */
  const link *listed_face, *boundary_face; /* by listed face: its number among all faces, and among the boundary's */
  const double *geometry, *face_geometry, *is_boundary;
  const double *constant;                /* the numbers that the system's traced functions read */
  double *scratch, *joined;
  /* The rest may change from step to step. */
  const double *diffusion;   /* by tile: rows of DIFFUSION numbers, in which each variable's start at its `diffusion_start` */
  /* By owned cell, and zero in padding. The volume is that at the step's start, and the inverse that at rest. */
  const double *source, *reaction, *release, *volume, *inverse_volume, *volume_change;
  const double *face_field;     /* [field in a hyperbolic system's flux][face] */
  const double *courant_factor; /* by face: its Courant number for a unit flux */
} Mesh;

/* A field that is linear in time through a step. It is absent if `start` is null, and steady if `change` is. */
typedef struct {
  const double *start, *change;
  int64_t is_field;   /* or else it is the same in all places */
  int64_t block_size; /* 0 if it is the same for all members. Otherwise it is laid out as [block][place][lane]. */
} Datum;

typedef struct {
  int64_t blocks, is_divergent, is_open, checks_locally, breaches;
  const double *const *field;  /* [layer][field]: fluxes through the faces, each shared or by member */
  const int32_t *watched;      /* by owned pack: its place among those whose faces' fluxes are added up, or -1. It may be null. */
  double *outflows;            /* [watched pack][face][variable][block][WIDTH]: the mass that has left through each face */
  const double *own_releases;  /* laid out as a state: the mass in unit time from releases whose place differs by member */
  const double *induced;       /* laid out as a state: the sources that were solved for with the flow, in unit time */
  const double *ghost_value;   /* [value][ghost], or NaN for a ghost that copies its cell */
  const Datum *datum;          /* those of a balance system */
  const double *fraction;      /* [member]: the share of dt that its substep takes */
  const double *amount;        /* [field][member]: dS where a field is one noise mode, and otherwise 1 */
  const double *increment;     /* [noise mode that is a hyperbolic system's flux][member]: dS in its substep */
  const double *parameter;     /* [Constant in phi][member] */
  const double *source_amount; /* [term][member]: its gain, times dS for noise */
  const double *reaction_amount; /* the same */
  const double *release_rate;  /* [term][member] */
  const double *begun, *extent; /* [member]: the share of the whole step before this substep, and in it */
  const double *diffusivity;   /* [variable][member]: its gain */
  const double *low, *high, *floor, *ceiling, *tolerance, *scale; /* [variable][member], as in Bounds */
  double *unproved;            /* [variable][member]: the largest change whose exact share was above 1 */
  double *budget;              /* [row of a Budget][variable][block][WIDTH]: the mass gained */
  double *excess;              /* [variable][member]: the worst breach of the local maximum principle */
  int64_t *excess_slot;
  double *measured;            /* [instruction][block][member of a Measured][WIDTH], for stages that measure their CFL */
  double source_margin;        /* as in methods/stability.py */
} Step;

/* Of one variable: what it can reach in this step, the interval that it keeps, and what counts as rounding. */
typedef struct {
  vec low, high, floor, ceiling, tolerance;
} Bounds;

/* The stage values that a stage's result is averaged with, each with its weight and the share of the step behind it. */
typedef struct {
  int64_t count;
  const double *weight, *elapsed;
  const double *const *state;
} Terms;

/* One tile of one block of members. */
typedef struct {
  Mesh mesh;
  Tile tile;
  Row row;
  int first;        /* of the VARIABLES that go through the mesh together, among ALL_VARIABLES */
  int variable;     /* of those, that the passes work on */
  int64_t position; /* among the tiles or rows */
  Step *step;
  int64_t block, block_in_state;
  struct {
    const int32_t *inner, *sloped, *ranged, *read, *vertices, *interior_faces, *faces;
  } listed;                       /* in local substeps, the packs that each pass visits */
  const double *fractions;        /* and by owned cell, the share of the step that its substep takes */
  const double *cells_begun;      /* and the share before that */
  double influence;               /* the share of what the stage adds that ends up in the substep's result */
  double before, after, averaged; /* the share of the step behind the stage's input, its result, and their average */
  const double *field[FIELDS];
  Bounds bounds[ALL_VARIABLES];
  vec weight[FIELDS], parameter[PARAMETERS + 1], source_weight[SOURCE_TERMS + 1], release_weight[RELEASE_TERMS + 1];
  vec reaction_weight[REACTION_TERMS + 1], diffusivity[ALL_VARIABLES], begun, extent, own_release_weight;
  /* The rest is for stages that measure their CFL number. */
  vec increment[NOISE_FLUXES + 1];
  bits is_unused;         /* the lanes that hold no member */
  int instruction, moves; /* Without a dt or noise, a stage only averages. */
  vec dt, noise, elapsed; /* the stage's length, its share of the step's increments, and its time as a share of the step */
} Work;

/* The mass that each variable has gained, in the rows that budget.py describes. */
enum { BY_BOUNDARY, BY_SOURCES, BY_INFLOW, BY_RELEASES, BUDGET_ROWS };
typedef struct {
  vec gained[BUDGET_ROWS][VARIABLES];
} Budget;

/* Counts the mass that enters through a pack of boundary faces, which is negative where it leaves. */
INLINE void count_entering(Budget *budget, int v, vec mass) {
  budget->gained[BY_BOUNDARY][v] += mass;
  budget->gained[BY_INFLOW][v] += most(mass, all(0));
}

/* Only two offsets are kept, since opposite faces have opposite ones. */
#define TWO_OFFSETS (BY_ROWS && IS_RECTANGULAR)
#define SIDES (TWO_OFFSETS ? 2 : FACES)

/* Scratch, states and bounds are those of the present variable, so a pass is written as if for a scalar. */
#define FOR_VARIABLES(w, v) EACH(v, VARIABLES) if (VARIABLES == 1 || (((Work *)(w))->variable = v, 1))
INLINE int variable(const Work *w) { return VARIABLES > 1 ? w->variable : 0; }
#define FOR_GROUPS(w) for ((w)->first = 0; (w)->first < ALL_VARIABLES; (w)->first += VARIABLES)
INLINE int among_all(const Work *w, int v) { return VARIABLES < ALL_VARIABLES ? w->first + v : v; }
INLINE int number(const Work *w) { return among_all(w, variable(w)); }
INLINE const Bounds *bounds(const Work *w) { return w->bounds + number(w); }
INLINE double *scratch_of(const Work *w, int row, int array) {
  return w->mesh.scratch + ((int64_t)row * SCRATCH_ARRAYS + array) * SCRATCH_PACKS * WIDTH;
}
INLINE double *scratch(const Work *w, int array) { return scratch_of(w, variable(w), array); }
/* Where a component starts in a state, in packs. */
INLINE int64_t start_of(const Work *w, int component) {
  return ((w->block_in_state * ALL_VARIABLES + number(w)) * COMPONENTS + component) * w->mesh.slot_packs;
}

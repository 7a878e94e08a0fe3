/* The share of its limit that a stage takes in each cell, for the increments that were drawn. It is a convex
   combination where that is at most 1. engines/law/shares.py is the NumPy twin. */
#include "stage.h"

typedef struct {
  const double *slope;        /* [shape of the flux, then of the source][least or greatest][member] */
  const double *inverse_room; /* [kind][condition] */
  const int32_t *kind;        /* by owned pack */
  const double *diffusion;    /* by owned cell: its rate */
  int64_t counts_inflow, counts_convergence;
  const double *margin;       /* [transport or diffusion or source], as in methods/stability.py */
} Limits;

typedef struct {
  vec least, greatest;
} Span;

/* Add c times a span of slopes, which may be infinite where c is zero. */
INLINE Span with_term(Span sum, vec c, Span slope) {
  vec a = c * slope.least, b = IS_LINEAR && !SOURCE_TERMS ? a : c * slope.greatest;
  if (!IS_POLYNOMIAL || !SOURCE_IS_POLYNOMIAL) a = choose(c == 0, c, a), b = choose(c == 0, c, b);
  return (Span){sum.least + least(a, b), sum.greatest + most(a, b)};
}

INLINE vec by_transport(const Work *w, const Limits *limits, int64_t cell, int i, const Span slope[SHAPES]) {
  vec rate[FACES], net = all(0), share = all(0);
  EACH(f, FACES) {
    vec c[SHAPES];
    Span speed = {0};
    outward_flux(w, i, f, c);
    EACH(j, SHAPES) speed = IS_PLAIN ? (Span){c[0], c[0]} : with_term(speed, c[j], slope[j]);
    if (limits->counts_inflow) rate[f] = most(speed.greatest, -speed.least);
    else if (IS_LINEAR || IS_GODUNOV) rate[f] = most(speed.greatest, all(0));
    else rate[f] = (speed.greatest + most(speed.greatest, -speed.least)) / 2;
    net += speed.least;
  }
  EACH(k, CONDITIONS) {
    vec load = -all(0);
    EACH(f, FACES) if (counted_faces[k][f]) load += counted_faces[k][f] * rate[f];
    share = most(load * shared_pack(limits->inverse_room, (int64_t)limits->kind[cell] * CONDITIONS + k), share);
  }
  return limits->counts_convergence ? share + most(-net, all(0)) * shared_pack(w->mesh.inverse_capacity, cell) : share;
}

INLINE Span by_sources(const Work *w, int64_t cell, const Span slope[SOURCE_SHAPES + 1]) {
  enum { NODES = COMPONENTS > 1 ? FACES : 1 };
  Span rates = {0};
  EACH(node, NODES * (SOURCE_TERMS > 0)) {
    vec c[SOURCE_SHAPES + 1] = {0};
    Span sum = {0};
    EACH(k, SOURCE_TERMS)
      c[source_shape[k]] += shared_pack(w->mesh.source, (cell * SOURCE_TERMS + k) * NODES + node) * w->source_weight[k];
    EACH(j, SOURCE_SHAPES) sum = with_term(sum, c[j], slope[j]);
    rates = (Span){least(sum.least, rates.least), most(sum.greatest, rates.greatest)};
  }
  return rates;
}

/* worst is [block][WIDTH], and by_cell is null or [block][owned pack][WIDTH]. */
void shares(const Mesh *mesh, Step *step, const Limits *limits, double dt, double noise, double *worst, double *by_cell) {
  unsigned mode = flush_subnormals();
  const double strict[] = {1 / limits->margin[0], 1 / limits->margin[1], 1 / limits->margin[2]};
  for (int64_t block = 0; block < step->blocks; block++) {
    Work work = start_block(mesh, step, block, dt, noise), *w = &work;
    Span slope[SHAPES + SOURCE_SHAPES + 1];
    EACH(j, SHAPES + SOURCE_SHAPES) {
      slope[j].least = of_members(limits->slope, 2 * j * step->blocks + block);
      slope[j].greatest = of_members(limits->slope, (2 * j + 1) * step->blocks + block);
    }
    vec greatest = all(0);
    for (int64_t t = 0; t < mesh->tiles; t++) {
      go_to(w, t);
      FOR_EACH(w, inner, i) {
        const int64_t cell = owned(w, i);
        const Span rates = by_sources(w, cell, slope + SHAPES);
        const vec diffusion = DIFFUSION ? w->diffusivity * shared_pack(limits->diffusion, cell) : all(0);
        vec share = by_transport(w, limits, cell, i, slope) * strict[0] - rates.least + diffusion;
        if (DIFFUSION) share = most(diffusion * strict[1], share);
        if (SOURCE_TERMS) share = most(most(-rates.least, SOURCE_IS_QUADRATIC ? rates.greatest : all(0)) * strict[2], share);
        greatest = most(share, greatest);
        if (by_cell) store(by_cell, share), by_cell += WIDTH;
      }
    }
    set_pack(worst, block, greatest);
  }
  restore_subnormals(mode);
}

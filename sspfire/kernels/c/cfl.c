/* The CFL number of a stage in each cell, for the increments that were drawn. It is scaled so that the stage is a
   convex combination where it is at most 1. scheme/cfl.py is the NumPy twin. */
#include "block.h"
#include "face_flux.h"
#include "system.h"
#include "numerical_flux.h"
#include "reactions.h"

typedef struct {
  const double *slope;        /* [shape of the flux, then of the source][least or greatest][member] */
  const double *inverse_room; /* [kind][condition] */
  const int32_t *kind;        /* by owned pack */
  const double *diffusion;    /* by owned cell: its rate in each variable */
  const double *state;        /* for reactions */
  int64_t counts_inflow, counts_convergence;
  const double *margin;       /* [transport or diffusion or source], as in methods/stability.py */
  double overrun;             /* how far a stage's result may lie beyond the end of its substep */
} Limits;

/* Add c times a span of slopes, which may be infinite where c is zero. */
INLINE Span with_term(Span sum, vec c, Span slope) {
  vec a = c * slope.least, b = IS_LINEAR && !SOURCE_TERMS ? a : c * slope.greatest;
  if (!IS_POLYNOMIAL || !SOURCE_IS_POLYNOMIAL) a = choose(c == 0, c, a), b = choose(c == 0, c, b);
  return (Span){sum.least + least(a, b), sum.greatest + most(a, b)};
}

INLINE vec by_transport(const Work *w, const Limits *limits, int64_t cell, int i, const Span slope[SHAPES]) {
  vec rate[FACES], net = all(0), cfl = all(0);
  EACH(f, FACES) {
    const Face face = face_at(w, i, f);
    Span of_flow = {0};
    EACH(j, SHAPES) of_flow = IS_PLAIN ? (Span){face.c[0], face.c[0]} : with_term(of_flow, face.c[j], slope[j]);
    vec ends[2];
    wave_speeds(&face, of_flow, ends);
    const Span speeds = {ends[0], ends[1]};
    rate[f] = limits->counts_inflow ? most(speeds.greatest, -speeds.least) : outflow_rate(speeds);
    net += speeds.least;
  }
  EACH(k, CONDITIONS) {
    vec load = -all(0);
    EACH(f, FACES) if (counted_faces[k][f]) load += counted_faces[k][f] * rate[f];
    cfl = most(load * shared_pack(limits->inverse_room, (int64_t)limits->kind[cell] * CONDITIONS + k), cfl);
  }
  return limits->counts_convergence ? cfl + most(-net, all(0)) * shared_pack(w->mesh.inverse_volume, cell) : cfl;
}

INLINE Span by_sources(const Work *w, int64_t cell, const Span slope[SOURCE_SHAPES + 1]) {
  Span rates = {0};
  EACH(node, NODES * (SOURCE_TERMS > 0)) {
    vec c[SOURCE_SHAPES + 1] = {0};
    Span sum[VARIABLES] = {0};
    EACH(k, SOURCE_TERMS)
      c[source_shape[k]] += shared_pack(w->mesh.source, (cell * SOURCE_TERMS + k) * NODES + node) * w->source_weight[k];
    EVERY(j, SOURCE_SHAPES) sum[shape_variable[j]] = with_term(sum[shape_variable[j]], c[j], slope[j]);
    EACH(v, VARIABLES) rates = (Span){least(sum[v].least, rates.least), most(sum[v].greatest, rates.greatest)};
  }
  return rates;
}

INLINE vec cfl_in_cell(const Work *w, const Limits *limits, int i, const Span *slope, const double strict[3]) {
  const Mesh *mesh = &w->mesh;
  const int64_t cell = owned(w, i);
  Span rates = by_sources(w, cell, slope + SHAPES);
  vec diffusion = all(0), mean[VARIABLES];
  EACH(v, VARIABLES * (DIFFUSION > 0)) diffusion = most(w->diffusivity[v] * shared_pack(limits->diffusion, cell * VARIABLES + v), diffusion);
  if (REACTION_TERMS) {
    FOR_VARIABLES(w, v) mean[v] = get(w, i, MEAN, limits->state);
    rates.least = least(-reaction_share(w, i, mean), rates.least);
  }
  vec transport = by_transport(w, limits, cell, i, slope) * strict[0];
  if (CHANGES_VOLUME) { /* the tables hold the volumes at rest */
    const vec start = shared_pack(mesh->volume, cell), change = shared_pack(mesh->volume_change, cell);
    const vec thinness = unless_padding(w, i, 1 / (start + least(change, all(0))));
    const vec volume_ratio = unless_padding(w, i, thinness / shared_pack(mesh->inverse_volume, cell));
    const vec swing = (start + most(change, all(0))) * thinness;
    transport = transport * volume_ratio + limits->overrun * w->extent * most(-change, all(0)) * thinness;
    diffusion *= volume_ratio, rates.least *= swing, rates.greatest *= swing;
  }
  vec cfl = transport - rates.least + diffusion;
  if (DIFFUSION) cfl = most(diffusion * strict[1], cfl);
  if (SOURCE_TERMS || REACTION_TERMS) cfl = most(most(-rates.least, SOURCE_IS_QUADRATIC ? rates.greatest : all(0)) * strict[2], cfl);
  return cfl;
}

/* worst is [block][WIDTH], and by_cell is null or [block][owned pack][WIDTH]. Each has the greatest over the layers. */
void cfl_numbers(const Mesh *mesh, Step *step, const Limits *limits, double dt, double noise, double *worst, double *by_cell) {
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
    double *const first_cell = by_cell;
    for (int layer = 0; layer < LAYERS; layer++) {
      enter_layer(w, layer);
      by_cell = first_cell;
      for (int64_t t = 0; t < mesh->tiles; t++) {
        go_to(w, t);
        FOR_EACH(w, inner, i) {
          const vec cfl = cfl_in_cell(w, limits, i, slope, strict);
          greatest = most(cfl, greatest);
          if (by_cell) store(by_cell, layer ? most(cfl, load(by_cell)) : cfl), by_cell += WIDTH;
        }
      }
    }
    set_pack(worst, block, greatest);
  }
  restore_subnormals(mode);
}

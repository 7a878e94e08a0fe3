/* What DG0 and DG1 do alike to a cell's mean. Arrays without a length go by variable.
   Traces are offsets from the mean q, and a numerical flux adds its excess over the face flux of q. Rounding is then
   relative to local differences: a constant stays constant to the bit, and a plateau cannot creep. */
#include "face_flux.h"
#include "system.h"
#include "numerical_flux.h"
#include "checks.h"
#include "diffusion.h"
#include "sources.h"

/* Sums over a cell's faces: what leaves, the face flux of the mean, the range of the neighbours, and what the
   couplings take out. */
typedef struct {
  vec mean[VARIABLES], outflow[VARIABLES], spread[VARIABLES], low[VARIABLES], high[VARIABLES], coupled[VARIABLES];
} Cell;

INLINE void start_cell(const Work *w, int i, Cell *cell) {
  FOR_VARIABLES(w, v) {
    cell->mean[v] = cell->low[v] = cell->high[v] = pack(scratch(w, MEANS), i);
    cell->outflow[v] = COMPONENTS == 1 ? -all(0) : all(0); /* minus zero saves an addition */
    cell->spread[v] = cell->coupled[v] = all(0);
  }
}

/* Take in the neighbour across a face, and the flux of the mean through it, which is left in `at_mean`. */
INLINE void add_face(const Work *w, int i, int f, const Face *face, int is_divergent, Cell *cell, vec *at_mean) {
  if (is_divergent || IGNORES_DIVERGENCE) face_flux(face, cell->mean, at_mean);
  FOR_VARIABLES(w, v) {
    if (is_divergent) cell->outflow[v] += at_mean[v];
    if (is_divergent || IGNORES_DIVERGENCE) cell->spread[v] += at_mean[v];
    vec other = at(w, scratch(w, MEANS), neighbour(w, i, f));
    if (COMPONENTS == 1 && !HAS_RANGES) HOLD(other);
    cell->low[v] = least(cell->low[v], other);
    cell->high[v] = most(cell->high[v], other);
  }
}

/* The present variable's mean after transport and diffusion, once it is checked. */
INLINE vec moved_mean(const Work *w, int i, Cell *cell, int is_divergent, int checks_locally, Budget *budget) {
  const int v = variable(w);
  if (HAS_RANGES) cell->low[v] = pack(scratch(w, LOWS), i), cell->high[v] = pack(scratch(w, HIGHS), i);
  if (CHANGES_VOLUME && (is_divergent || IGNORES_DIVERGENCE)) { /* a flow that is fitted to the volumes cancels this */
    cell->spread[v] = mul_add(volume_gain(w, i), cell->mean[v], cell->spread[v]);
    if (is_divergent) cell->outflow[v] = mul_add(volume_gain(w, i), cell->mean[v], cell->outflow[v]);
  }
  if (IGNORES_DIVERGENCE) budget->gained[BY_SOURCES][v] += unless_padding(w, i, cell->spread[v]);
  cell->outflow[v] -= diffused(w, i, cell->low + v, cell->high + v, budget);
  const vec inverse = per_volume(w, i), moved = mul_add(-cell->outflow[v], inverse, cell->mean[v]);
  if (checks_locally) check_locally(w, i, is_divergent ? mul_add(cell->spread[v], inverse, moved) : moved, cell->low[v], cell->high[v]);
  return moved;
}

/* And with what the sources and the releases add. */
INLINE vec sourced_mean(const Work *w, int i, const Cell *cell, vec moved, vec sourced, Budget *budget) {
  const int v = variable(w);
  check_room(w, i, cell->mean[v], moved - cell->mean[v], in_substep(w, i, sourced), cell->low[v], cell->high[v]);
  if (HAS_SOURCES) budget->gained[BY_SOURCES][v] += unless_padding(w, i, volume_at(w, i, w->after) * sourced);
  if (HAS_SOURCES) moved += in_substep(w, i, sourced);
  if (first_release[number(w)] == first_release[number(w) + 1]) return moved;
  const vec released = released_at(w, i);
  budget->gained[BY_SOURCES][v] += released;
  budget->gained[BY_RELEASES][v] += released;
  return mul_add(released, per_volume(w, i), moved);
}

/* Goes through the couplings, with each one's origin as the present variable. All variables are then in hand. */
#define FOR_COUPLINGS(w, k, v) EACH(k, COUPLINGS) FOR_VARIABLES(w, v) if (v == coupling_origin[k])

/* What the induced source adds to a component of the present variable. The first field's weight is the stage's dt. */
INLINE vec induced(const Work *w, int i, int component) { return w->weight[0] * get(w, i, component, w->step->induced); }

/* The present variable's mean with what the couplings and the induced source add, which the budget counts as a source. */
INLINE vec driven_mean(const Work *w, int i, const Cell *cell, vec mean, Budget *budget) {
  const int v = variable(w);
  if (COUPLINGS && is_coupled[v]) {
    budget->gained[BY_SOURCES][v] -= unless_padding(w, i, cell->coupled[v]);
    mean = mul_add(-cell->coupled[v], per_volume(w, i), mean);
  }
  if (HAS_INDUCED && is_induced[number(w)]) {
    budget->gained[BY_SOURCES][v] += unless_padding(w, i, volume_at(w, i, w->after) * induced(w, i, MEAN));
    mean += induced(w, i, MEAN);
  }
  return mean;
}

/* fv2.h and dg1.h give these two. `prepare` makes the passes of one variable, once its MEANS is filled. */
INLINE void prepare(const Work *w);
INLINE Budget advance(const Work *w, double *out, const double *in, const Terms *terms);

/* One stage of the present tile or row. Returns the mass that it has gained. */
INLINE Budget stage_tile(const Work *w, double *out, const double *in, const Terms *terms) {
  FOR_VARIABLES(w, v) {
    copy_means(w, in);
    prepare(w);
  }
  return advance(w, out, in, terms);
}

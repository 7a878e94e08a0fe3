/* One Euler-Maruyama stage of a balance system in DG0, in which each face's flux is found once.

   The physics is in system.h, which kernels/system_code.py traces from the system's Python. This file has the passes,
   the least-squares planes, and all that concerns the tracers. balance.py is the NumPy twin.

   Scratch has a row for each variable, and then one for each further reconstruction variable. A row's OFFSETS hold the
   unlimited plane at first, and then the traces. Its FLUXES hold the inner side of each face, and then the outer. */
#include "data.h"
#include "diffusion.h"
#include "listed_faces.h"
#include "plane.h"
#include "reactions.h"

enum { DENSITY = 0, TRACERS = VARIABLES - FIRST_TRACER, ROWS = RECONSTRUCTED + TRACERS };
enum { INFLOW_DATA = OWN_DATA - FIRST_TRACER, RELEASE_DATA = INFLOW_DATA + TRACERS }; /* Add the tracer's variable. */
#define FOR_TRACERS(w, v) FOR_VARIABLES(w, v) if (v >= FIRST_TRACER)

INLINE int row_of(int reconstructed) { return reconstructed < FIRST_TRACER ? reconstructed : reconstructed + TRACERS; }
INLINE link owned_slot(const Work *w, int i) { return owned(w, i) * WIDTH; }
INLINE int64_t start_of_variable(const Work *w, int v) { return (w->block_in_state * VARIABLES + v) * w->mesh.slot_packs; }
INLINE int64_t in_reservoir(const Work *w, int v, int i) { return start_of_variable(w, v) + w->mesh.first_bed_pack + owned(w, i); }

INLINE vec in_neighbour(const Work *w, int row, int array, int i, int f) { return at(w, scratch_of(w, row, array), neighbour(w, i, f)); }
INLINE vec trace_at(const Work *w, int row, int j, int side) { return at(w, scratch_of(w, row, OFFSETS), w->mesh.traces[2 * listed(w, j) + side]); }
INLINE vec mean_beside(const Work *w, int row, int j, int side) { return beside(w, row, MEANS, j, side); }
INLINE vec leaving(const Work *w, int row, int i, int f) { /* Only the first rows hold amounts, which a substep scales. */
  return row < FIRST_TRACER ? in_substep(w, i, at_own_side(w, row, FLUXES, i, f)) : at_own_side(w, row, FLUXES, i, f);
}

/* The plane at a face, less the mean. That at the last face comes from the others, so rounding cannot raise them all. */
INLINE vec plane_offset(const Work *w, int row, int i, int f) {
  if (f < FACES - 1) return in_cell(w, row, OFFSETS + f, i);
  vec last = all(0);
  EACH(g, FACES - 1) last -= IS_SIMPLEX ? in_cell(w, row, OFFSETS + g, i) : cell_shape(w, i, TO_LAST + g) * in_cell(w, row, OFFSETS + g, i);
  return last;
}

#include "system.h"

INLINE int is_added_to(const Work *w, int i) {
  EACH(k, OWN_DATA) if (adds_in_cells[k] && is_given(w, k) && any_less(all(0), datum(w, k, owned_slot(w, i)))) return 1;
  return 0;
}

/* Nothing can happen in a tile that is empty, with its first ring, unless some datum adds mass to it. */
INLINE int is_idle(const Work *w, const double *in) {
  const double *density = in + start_of_variable(w, DENSITY) * WIDTH;
  FOR_EACH(w, sloped, i) if (any_less(all(0), magnitude(at(w, density, slot_of(w, i))))) return 0;
  FOR_EACH(w, inner, i) if (is_added_to(w, i)) return 0;
  for (int k = 0; k < OWN_DATA; k++) {
    for (int j = w->tile.interior_faces; adds_on_boundary[k] && j < w->tile.faces; j++)
      if (any_less(all(0), datum(w, k, w->mesh.boundary_face[listed(w, j)]))) return 0;
  }
  return 1;
}

/* Within a tile, a pack that is far from any mass skips its work. It leaves plain values, which only faces between two
   empty cells read. A spare array is positive in each cell that has mass, or has some or a boundary beside it. */
_Static_assert(CELL_AUXILIARIES < RECONSTRUCTED, "no array is spare");
enum { NEAR_MASS = CELL_AUXILIARIES };
INLINE int has_any(vec x) { return any_less(all(0), magnitude(x)); }

INLINE vec with_neighbours(const Work *w, int row, int array, int i) {
  vec found = magnitude(in_cell(w, row, array, i));
  if (has_any(found)) return all(1);
  EACH(f, FACES) found += magnitude(in_neighbour(w, row, array, i, f));
  return found;
}

INLINE void load_means(const Work *w, const double *in) {
  FOR_EACH(w, read, i) {
    vec q[VARIABLES], means[RECONSTRUCTED];
    EACH(v, VARIABLES) q[v] = at(w, in + start_of_variable(w, v) * WIDTH, slot_of(w, i));
    reconstruction_variables(w, i, q, means);
    EACH(k, RECONSTRUCTED) set_pack(scratch_of(w, row_of(k), MEANS), i, means[k]);
    EACH(k, TRACERS) set_pack(scratch_of(w, FIRST_TRACER + k, MEANS), i, q[FIRST_TRACER + k]);
    set_pack(scratch_of(w, NEAR_MASS, AUXILIARY), i, q[DENSITY]);
  }
  FOR_EACH(w, ranged, i) set_pack(scratch_of(w, NEAR_MASS, AUXILIARY), i, with_neighbours(w, DENSITY, MEANS, i) + cell_shape(w, i, TOUCHES_BOUNDARY));
}

/* Read one row round a cell, and find its range. */
INLINE void survey_row(const Work *w, int row, int i, Neighbours *around, vec *low, vec *high) {
  *around = (Neighbours){.mean = in_cell(w, row, MEANS, i), .shape = geometry(w, i)};
  *low = *high = around->mean;
  EACH(f, FACES) {
    around->other[f] = in_neighbour(w, row, MEANS, i, f);
    *low = least(*low, around->other[f]), *high = most(*high, around->other[f]);
  }
}

INLINE void store_plane(const Work *w, int row, int i, Neighbours *around, const vec fitted[FACES]) {
  EACH(f, FACES) around->jump[f] = fitted[f] - around->mean;
  EACH(f, FACES - 1) set_pack(scratch_of(w, row, OFFSETS + f), i, plane(around, TO_FACES + f * FACES));
}

INLINE void survey_cell(const Work *w, int i) {
  if (!has_any(with_neighbours(w, NEAR_MASS, AUXILIARY, i))) {
    EACH(row, ROWS) EACH(side, 2) set_pack(scratch_of(w, row, side ? HIGHS : LOWS), i, in_cell(w, row, MEANS, i));
    EACH(k, CELL_AUXILIARIES) set_pack(scratch_of(w, k, AUXILIARY), i, all(0));
    return;
  }
  Neighbours around[RECONSTRUCTED];
  enum { FITTED = 2 * RECONSTRUCTED, AUXILIARIES = FITTED + RECONSTRUCTED * FACES }; /* places in `found` */
  vec low[RECONSTRUCTED], high[RECONSTRUCTED], found[AUXILIARIES + CELL_AUXILIARIES];
  EACH(k, RECONSTRUCTED) survey_row(w, row_of(k), i, around + k, low + k, high + k);
  survey(w, i, around, low, high, found);
  EACH(k, RECONSTRUCTED) {
    set_pack(scratch_of(w, row_of(k), LOWS), i, found[k]);
    set_pack(scratch_of(w, row_of(k), HIGHS), i, found[RECONSTRUCTED + k]);
    store_plane(w, row_of(k), i, around + k, found + FITTED + k * FACES);
  }
  EACH(k, CELL_AUXILIARIES) set_pack(scratch_of(w, k, AUXILIARY), i, found[AUXILIARIES + k]);
  EACH(k, TRACERS) {
    survey_row(w, FIRST_TRACER + k, i, around, low, high);
    store_plane(w, FIRST_TRACER + k, i, around, around->other);
    set_pack(scratch_of(w, FIRST_TRACER + k, LOWS), i, *low);
    set_pack(scratch_of(w, FIRST_TRACER + k, HIGHS), i, *high);
  }
}

/* A tracer's plane is shifted so that the traces of its mass average to the cell's. What stays behind in the cell is
   then within its range. `excess` is each face's weight, times the relative excess of the density there. */
INLINE void reconstruct_tracer(const Work *w, int v, int i, const vec excess[FACES], vec factor) {
  const vec mean = in_cell(w, v, MEANS, i), low = in_cell(w, v, LOWS, i), high = in_cell(w, v, HIGHS, i);
  vec offset[FACES], shift = all(0);
  EACH(f, FACES) offset[f] = plane_offset(w, v, i, f), shift = mul_add(excess[f], offset[f], shift);
  EACH(f, FACES) {
    offset[f] -= shift;
    factor = keep_within(factor, mean, offset[f], least(low, in_neighbour(w, v, LOWS, i, f)), most(high, in_neighbour(w, v, HIGHS, i, f)));
  }
  EACH(f, FACES) set_pack(scratch_of(w, v, OFFSETS + f), i, mul_add(factor, offset[f], mean));
}

INLINE void reconstruct_cell(const Work *w, int i) {
  if (!has_any(in_cell(w, NEAR_MASS, AUXILIARY, i))) {
    EACH(row, ROWS) EACH(f, FACES) set_pack(scratch_of(w, row, OFFSETS + f), i, in_cell(w, row, MEANS, i));
    return;
  }
  vec found[RECONSTRUCTED * FACES + 1], excess[FACES];
  const vec density = in_cell(w, DENSITY, MEANS, i), inverse = quotient(all(1), most(density, all(NO_MASS)));
  traces(w, i, found);
  EACH(k, RECONSTRUCTED) EACH(f, FACES) set_pack(scratch_of(w, row_of(k), OFFSETS + f), i, found[k * FACES + f]);
  EACH(f, FACES) excess[f] = cell_shape(w, i, WEIGHTS + f) * inverse * (found[f] - density);
  EACH(k, TRACERS) reconstruct_tracer(w, FIRST_TRACER + k, i, excess, found[RECONSTRUCTED * FACES]);
}

/* In place of a flux, a tracer's row gets its upwind value. The system's further values follow in the next rows. */
INLINE void find_face_flux(const Work *w, int j, int on_boundary, Measured *measured, Budget *budget) {
  enum { OF_A_SIDE = FIRST_TRACER + FACE_AUXILIARIES };
  vec found[2 * OF_A_SIDE + 1];
  if (on_boundary) boundary_flux(w, j, found);
  else if (has_any(mean_beside(w, DENSITY, j, 0)) || has_any(mean_beside(w, DENSITY, j, 1))) interior_flux(w, j, found);
  else EACH(k, 2 * OF_A_SIDE + 1) found[k] = all(0);
  EACH(side, 2) EACH(k, OF_A_SIDE) set_pack(scratch_of(w, row_of(k), FLUXES + side), j, found[side * OF_A_SIDE + k]);
  const vec is_real = face_shape(w, j, IS_REAL);
  EACH(v, FIRST_TRACER) if (on_boundary && has_budget[v]) count_entering(budget, v, -is_real * found[v]);
  EACH(k, TRACERS) {
    const int v = FIRST_TRACER + k;
    const vec beyond = on_boundary ? datum(w, INFLOW_DATA + v, w->mesh.boundary_face[listed(w, j)]) : trace_at(w, v, j, 1);
    const vec upwind = if_positive(found[DENSITY], trace_at(w, v, j, 0), beyond);
    EACH(side, 2) set_pack(scratch_of(w, v, FLUXES + side), j, upwind);
    if (on_boundary) count_entering(budget, v, -is_real * found[DENSITY] * upwind);
  }
  const vec cfl = found[2 * OF_A_SIDE] * face_shape(w, j, INVERSE_SUBCELL_VOLUME);
  measured->face = if_less(measured->cfl, cfl, face_shape(w, j, NUMBER), measured->face);
  measured->cfl = most(cfl, measured->cfl);
}

/* For diffusion, a face has the harmonic mean of its two densities, or none beside an empty cell. */
INLINE vec diffusing_density(const Work *w, int i, int f) {
  const vec own = in_cell(w, DENSITY, MEANS, i), other = in_neighbour(w, DENSITY, MEANS, i, f);
  return if_less(all(w->mesh.constant[EMPTY]), least(own, other), quotient(2 * (own * other), own + other), all(0));
}

#if DIFFUSION
/* What an empty cell holds of a tracer means nothing. So a cell with one at any corner gets no room for corrections. */
INLINE void prepare_tracers_diffusion(const Work *w) {
  FOR_TRACERS(w, v) prepare_diffusion(w);
#ifdef TO_HALVES
  const vec empty = all(w->mesh.constant[EMPTY]);
  vec lowest = all(INFINITY);
  FOR_EACH(w, read, i) lowest = least(in_cell(w, DENSITY, MEANS, i), lowest);
  if (!IS_LOCAL && !any_less(lowest, 2 * empty)) return;
  ((Work *)w)->variable = DENSITY;
  find_vertex_ranges(w);
  FOR_EACH(w, sloped, i) {
    vec least_density = all(INFINITY), low, high;
    EACH(k, CORNERS) corner_range(w, i, k, &low, &high), least_density = least(least_density, low);
    EACH(k, TRACERS) EACH(side, 2) {
      double *room = scratch_of(w, FIRST_TRACER + k, side ? UPS : DOWNS);
      set_pack(room, i, if_less(empty, least_density, pack(room, i), all(0)));
    }
  }
#endif
}

/* Add what diffuses into a cell. */
INLINE void diffuse_tracers(const Work *w, int i, const vec *q, vec *added, vec *share) {
  const vec empty = all(w->mesh.constant[EMPTY]), inverse_volume = shared_pack(w->mesh.inverse_volume, owned(w, i));
  vec at_face[FACES];
  EACH(f, FACES) at_face[f] = diffusing_density(w, i, f);
  FOR_TRACERS(w, v) if (diffuses(w)) {
    vec sum = all(0), load = all(0);
    EACH(f, FACES) {
      sum = mul_add(at_face[f], diffusive_flux(w, i, f, q[v], beyond(w, i, f)), sum);
      load = mul_add(at_face[f], diffusive_load(w, i, f), load);
    }
    added[v] = w->diffusivity[v] * inverse_volume * sum;
    share[v] = quotient(w->diffusivity[v] * inverse_volume * load, most(q[DENSITY], empty));
  }
}
#else
#define prepare_tracers_diffusion(w) (void)0
#define diffuse_tracers(w, i, q, added, share) (void)0
#endif

/* Add what the sources make. A source's share is how much of the way to the end of its interval it moves a tracer. */
INLINE void react_tracers(const Work *w, int i, const vec *q, vec *made, vec *share) {
  vec values[VARIABLES], change[VARIABLES], stiffness;
  Reagents read;
  EVERY(v, VARIABLES) values[v] = v == DENSITY ? most(q[v], all(w->mesh.constant[EMPTY])) : q[v];
  read_reagents(w, i, 0, values, &read);
  reaction_changes(read.q, read.coefficient, w->parameter, change);
  reaction_stiffness(read.q, read.coefficient, w->parameter, &stiffness);
  share[DENSITY] = if_positive(q[DENSITY], stiffness * (1 / w->step->source_margin), all(0));
  EVERY(v, VARIABLES) if (reacts[v]) {
    const vec own = if_positive(q[DENSITY], change[v], all(0));
    const vec room = if_less(own, all(0), read.q[v] - w->bounds[v].floor, w->bounds[v].ceiling - read.q[v]);
    share[v] += magnitude(own) / (room + (STAGE_ROUNDING * magnitude(read.q[v]) + 0x1p-1000));
    made[v] = q[DENSITY] * own;
  }
}

/* Find the mass of each tracer that diffusion, sources and releases add to a unit volume of a cell. */
INLINE void find_tracer_terms(const Work *w, int i, const vec *q, vec *added, Measured *measured, Budget *budget) {
  const vec volume = shared_pack(w->mesh.volume, owned(w, i));
  vec made[VARIABLES] = {0}, share[VARIABLES] = {0};
  diffuse_tracers(w, i, q, added, share);
  if (REACTION_TERMS) react_tracers(w, i, q, made, share);
  EACH(k, TRACERS) {
    const int v = FIRST_TRACER + k;
    if (is_released[v]) {
      const vec released = w->dt * datum(w, RELEASE_DATA + v, owned_slot(w, i));
      budget->gained[BY_RELEASES][v] += unless_padding(w, i, volume * released);
      made[v] += released;
    }
    if (is_released[v] || reacts[v]) budget->gained[BY_SOURCES][v] += unless_padding(w, i, volume * made[v]), added[v] += made[v];
  }
  EACH(v, VARIABLES * (DIFFUSION || REACTION_TERMS)) measured->share = most(unless_padding(w, i, share[v]), measured->share);
}

/* Replace q by its Euler-Maruyama stage, and add to the masses `held` in the reservoir. A tracer changes by differences
   from its own value, so a constant stays. */
INLINE void update_cell(const Work *w, int i, const vec *added, vec *q, vec *held, Budget *budget) {
  const vec volume = shared_pack(w->mesh.volume, owned(w, i)), inverse_volume = shared_pack(w->mesh.inverse_volume, owned(w, i));
  enum { MASS_SOURCE = FIRST_TRACER, RELEASED, PUMPED, STORED, RESULTS };
  if (!has_any(in_cell(w, NEAR_MASS, AUXILIARY, i)) && !is_added_to(w, i)) return;
  vec found[RESULTS];
  update(w, i, q, held[DENSITY] * inverse_volume, found);
  budget->gained[BY_SOURCES][DENSITY] += found[MASS_SOURCE] * volume;
  budget->gained[BY_RELEASES][DENSITY] += found[RELEASED] * volume;
  const vec before_sinks = found[DENSITY] + (found[PUMPED] + found[STORED]);
  EACH(k, TRACERS) {
    const int v = FIRST_TRACER + k;
    vec lost = all(0);
    EACH(f, FACES) lost = mul_add(leaving(w, DENSITY, i, f), leaving(w, v, i, f) - q[v], lost);
    q[v] += (mul_add(-inverse_volume, lost, -(found[MASS_SOURCE] * q[v])) + added[v]) / most(before_sinks, all(NO_MASS));
  }
  if (any_less(all(0), found[PUMPED] + found[STORED])) EACH(v, VARIABLES) if (has_budget[v]) {
    const vec in_unit_density = unless_padding(w, i, v == DENSITY ? volume : volume * q[v]);
    budget->gained[BY_SOURCES][v] -= found[PUMPED] * in_unit_density;
    budget->gained[BY_RELEASES][v] -= found[PUMPED] * in_unit_density;
    budget->gained[BY_BOUNDARY][v] -= found[STORED] * in_unit_density;
    held[v] += found[STORED] * in_unit_density;
  }
  EACH(v, FIRST_TRACER) q[v] = found[v];
}

INLINE void load_cell(const Work *w, int i, const double *in, vec *q, vec *held) {
  EACH(v, VARIABLES) q[v] = pack(in, start_of_variable(w, v) + owned(w, i));
  EACH(v, VARIABLES) held[v] = HAS_RESERVOIR && has_budget[v] ? pack(in, in_reservoir(w, v, i)) : all(0);
}

/* Average q with the method's earlier stage values. For a tracer it is the mass that is averaged. */
INLINE void average_cell(const Work *w, int i, const Terms *terms, vec *q) {
  vec change[VARIABLES] = {0}, own[FIRST_TRACER];
  for (int64_t t = 0; t < terms->count; t++) {
    const vec density = pack(terms->state[t], start_of_variable(w, DENSITY) + owned(w, i));
    EACH(v, VARIABLES) {
      const vec weight = v < FIRST_TRACER ? all(terms->weight[t]) : terms->weight[t] * density;
      change[v] = mul_add(weight, pack(terms->state[t], start_of_variable(w, v) + owned(w, i)) - q[v], change[v]);
    }
  }
  EACH(v, FIRST_TRACER) own[v] = q[v] + change[v];
  stage_value(w, own, q);
  if (terms->count) EACH(k, TRACERS) q[FIRST_TRACER + k] += change[FIRST_TRACER + k] / most(q[DENSITY], all(NO_MASS));
}

INLINE void store_average(const Work *w, int i, const Terms *terms, vec *q, const vec *held, double *out) {
  average_cell(w, i, terms, q);
  EACH(v, VARIABLES) set_pack(out, start_of_variable(w, v) + owned(w, i), q[v]);
  EACH(v, VARIABLES) if (HAS_RESERVOIR && has_budget[v]) {
    vec sum = held[v];
    for (int64_t t = 0; t < terms->count; t++) sum = mul_add(all(terms->weight[t]), pack(terms->state[t], in_reservoir(w, v, i)) - held[v], sum);
    set_pack(out, in_reservoir(w, v, i), sum);
  }
}

INLINE void count_outflows(const Work *w) {
  FOR_COUNTED_FACES(w, i, f, 0) {
    const vec mass = at_own_side(w, DENSITY, FLUXES, i, f);
    count_outflow(w, i, f, DENSITY, mass);
    FOR_TRACERS(w, v) count_outflow(w, i, f, v, mass * leaving(w, v, i, f) - diffusing_density(w, i, f) * diffused_through(w, i, f));
  }
}

/* One stage of the present tile. Without `out`, it is only measured. Returns the mass that the tile has gained. */
INLINE Budget stage_tile(const Work *w, double *out, const double *in, const Terms *terms) {
  Measured measured = measured_so_far(w);
  Budget budget = {0};
  const int moves = w->moves && !is_idle(w, in);
  if (moves) {
    load_means(w, in);
    FOR_EACH(w, ranged, i) survey_cell(w, i);
    FOR_EACH(w, sloped, i) reconstruct_cell(w, i);
    for (int j = 0; j < w->tile.interior_faces; j++) find_face_flux(w, j, 0, &measured, &budget);
    for (int j = w->tile.interior_faces; j < w->tile.faces; j++) find_face_flux(w, j, 1, &measured, &budget);
    prepare_tracers_diffusion(w);
  }
  if (out || (moves && (DIFFUSION || REACTION_TERMS))) FOR_EACH(w, inner, i) {
    vec q[VARIABLES], held[VARIABLES], added[VARIABLES] = {0};
    load_cell(w, i, in, q, held);
    if (moves) find_tracer_terms(w, i, q, added, &measured, &budget);
    if (!out) continue;
    if (moves) update_cell(w, i, added, q, held, &budget);
    store_average(w, i, terms, q, held, out);
  }
  if (out && moves) count_outflows(w);
  keep_measured(w, measured);
  return budget;
}

INLINE void limit_tile(const Work *w, double *state) {} /* A mean alone needs no limiting. */

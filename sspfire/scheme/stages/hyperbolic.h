/* One Euler-Maruyama stage of any hyperbolic system, in DG0 or DG1. hyperbolic.py is the NumPy twin.

   Each face's high-order flux is blended with a first-order one, as far as is needed for the new means to be convex
   combinations of admissible states: Kuzmin (2020), doi:10.1016/j.cma.2019.112804. The physics is in system.h.

   Scratch has a row for each variable. Its OFFSETS hold the traces less the mean: in DG0 at each face, and in DG1 at
   each corner. Its FLUXES hold what leaves through a face, as [corner of the face][side]. The row SWEPT holds the
   volumes that the waves sweep, and the first MOMENTS rows of AUXILIARY hold the moments of the waves' speeds. */
#include "diffusion.h"
#include "face_flux.h"
#include "limiter.h"
#include "listed_faces.h"
#include "sources.h"

#define PASS static __attribute__((noinline)) /* The compiler allots registers better to one long loop at a time. */
enum { IS_DG1 = COMPONENTS > 1, POINTS = IS_DG1 ? FACE_CORNERS : 1, SWEPT = VARIABLES };

/* A face, as one of its cells sees it. The normal is as long as the face is large. */
typedef struct {
  vec normal[DIMENSION], size, field[FACE_FIELDS + 1];
  vec carried; /* the volume of every variable that the transport noise moves through it */
} Facet;

#include "system.h"
#include "convex.h"
#if COMPONENTS > 1
#include "corners.h"
#endif

INLINE void load_face_fields(const Work *w, link place, Facet *face) {
  EACH(k, FACE_FIELDS) face->field[k] = at_shared(w, w->mesh.face_field + k * w->mesh.face_packs * PACK, place);
  if (!CARRIES) return;
  const Face flow = joined_fields(w, place);
  face->carried = speed(&flow);
}

INLINE Facet listed_facet(const Work *w, int j) {
  Facet face = {.size = face_shape(w, j, SIZE)};
  EACH(axis, DIMENSION) face.normal[axis] = face_shape(w, j, NORMAL + axis);
  load_face_fields(w, w->mesh.listed_face[listed(w, j)], &face);
  return face;
}

INLINE Facet facet_of_cell(const Work *w, int i, int f) {
  Facet face = {0};
  EACH(axis, DIMENSION) face.normal[axis] = cell_shape(w, i, NORMALS + axis * FACES + f);
  load_face_fields(w, face_of(w, i, f), &face);
  if (CARRIES) face.carried *= OUTWARD(w, i, f);
  return face;
}

/* H(q): what the drift and all the noise move through a face in this stage. */
INLINE void moved_through(const Work *w, const Facet *face, const vec *q, vec *moved) {
  system_flux(w, face, q, moved);
  if (CARRIES) EACH(v, VARIABLES) moved[v] = mul_add(face->carried, q[v], moved[v]);
}

/* The reconstruction */

INLINE void store_moments(const Work *w, int i) {
  State q;
  vec found[MOMENTS + 1];
  EACH(v, VARIABLES) q[v] = in_cell(w, v, MEANS, i);
  moments(w, 0, q, found);
  EACH(k, MOMENTS) set_pack(scratch_of(w, k, AUXILIARY), i, found[k]);
}

PASS void load_tile(const Work *restrict w, const double *in) {
  FOR_VARIABLES(w, v) {
    copy_means(w, in);
#if COMPONENTS > 1
    FOR_EACH(w, read, i) EACH(k, CORNERS) set_pack(scratch(w, OFFSETS + k), i, at(w, in + start_of(w, OFFSET + k) * WIDTH, slot_of(w, i)));
#else
    reconstruct(w);
#endif
    prepare_diffusion(w);
  }
  if (FACE_FIELDS || !MOMENTS) return;
  if (IS_DG1) FOR_EACH(w, read, i) store_moments(w, i);
  else FOR_EACH(w, sloped, i) store_moments(w, i);
}

/* The faces */

#if COMPONENTS > 1
/* The weight of a face's corner e at its point g. A prism's last face is a triangle, and its first is not. */
INLINE vec point_weight(const Work *w, int j, int g, int e) {
  if (!HAS_MIXED_FACES) return all(face_basis[0][g][e]);
  return if_positive(face_shape(w, j, IS_TRIANGLE), all(face_basis[FACES - 1][g][e]), all(face_basis[0][g][e]));
}

/* What leaves a cell through a face, tested against the basis function of the cell's own corner e of that face. */
INLINE vec leaving_at(const Work *w, int v, int i, int f, int e) {
  return at(w, scratch_of(w, v, FLUXES), w->mesh.corner_side[(owned(w, i) * POINTS + e) * FACES + f]);
}
#else
INLINE vec leaving_at(const Work *w, int v, int i, int f, int e) { return at_own_side(w, v, FLUXES, i, f); }
#endif

/* What lies on one side of a face. */
typedef struct {
  State mean, trace[POINTS];
  vec slowest, fastest;
} Side;

INLINE void load_side(const Work *w, int j, int side, const Facet *face, Side *found) {
  EACH(v, VARIABLES) {
    vec offset[POINTS];
    found->mean[v] = beside(w, v, MEANS, j, side);
    EACH(e, POINTS) offset[e] = at(w, scratch_of(w, v, OFFSETS), w->mesh.traces[(2 * listed(w, j) + side) * POINTS + e]);
#if COMPONENTS > 1
    EACH(g, POINTS) {
      vec sum = point_weight(w, j, g, 0) * offset[0];
      EACH(e, POINTS - 1) sum = mul_add(point_weight(w, j, g, e + 1), offset[e + 1], sum);
      found->trace[g][v] = found->mean[v] + sum;
    }
#else
    found->trace[0][v] = found->mean[v] + offset[0];
#endif
  }
  vec of_speeds[MOMENTS + 1], speeds[2];
  if (FACE_FIELDS) moments(w, face, found->mean, of_speeds);
  else EACH(k, MOMENTS) of_speeds[k] = beside(w, k, AUXILIARY, j, side);
  wave_speeds(w, face, found->mean, of_speeds, speeds);
  found->slowest = speeds[0], found->fastest = speeds[1];
}

/* Behind a wall lies the mirror image, and behind an open face the cell's mean. A given state is in a ghost already. */
INLINE void fill_outside(const Work *w, int j, const Side *inner, Side *outer) {
  const vec is_wall = face_shape(w, j, IS_WALL), is_given = face_shape(w, j, HAS_GHOST);
  vec unit_normal[DIMENSION];
  State image;
  EACH(axis, DIMENSION) unit_normal[axis] = face_shape(w, j, UNIT_NORMAL + axis);
  EACH(g, POINTS) {
    mirrored(w, inner->trace[g], unit_normal, image);
    EACH(v, VARIABLES) outer->trace[g][v] = if_positive(is_wall, image[v], if_positive(is_given, outer->trace[g][v], inner->mean[v]));
  }
  mirrored(w, inner->mean, unit_normal, image);
  EACH(v, VARIABLES) outer->mean[v] = if_positive(is_wall, image[v], outer->mean[v]);
  outer->slowest = if_positive(is_wall, -inner->fastest, outer->slowest);
  outer->fastest = if_positive(is_wall, -inner->slowest, outer->fastest);
}

/* The first-order flux of a face, and its bar state: the mean of the Riemann problem's solution over the swept volume. */
typedef struct {
  State flux, bar;
  Constraints at_bar;
  vec swept, inverse_swept;
} FirstOrder;

INLINE void find_bar_state(const Work *w, const vec *middle, const vec *half_jump, FirstOrder *low) {
  low->inverse_swept = quotient(all(1), low->swept);
  EACH(v, VARIABLES) low->bar[v] = mul_add(-low->inverse_swept, half_jump[v], middle[v]);
  constraints(w, low->bar, low->at_bar);
}

/* The swept volume is doubled until the bar state is admissible. That ends, since the state tends to the middle one. */
INLINE void find_first_order(const Work *w, int j, const Facet *face, const Side *sides, vec swept, FirstOrder *low) {
  State left, right, middle, half_jump;
  moved_through(w, face, sides[0].mean, left);
  moved_through(w, face, sides[1].mean, right);
  EACH(v, VARIABLES) middle[v] = (sides[0].mean[v] + sides[1].mean[v]) / 2, half_jump[v] = (right[v] - left[v]) / 2;
  low->swept = swept;
  find_bar_state(w, middle, half_jump, low);
  if (RARELY(!everywhere(are_positive(low->at_bar) | w->is_unused))) {
    /* A member whose earlier stage was too long may hold any values. Its step is taken again. */
    const bits is_lost = ~(is_admissible(w, sides[0].mean) & is_admissible(w, sides[1].mean)) | w->is_unused;
    const vec least_swept = LEAST_DOUBLED / face_shape(w, j, INVERSE_SUBCELL_VOLUME);
    for (int k = 0; k < MOST_DOUBLINGS && !everywhere(are_positive(low->at_bar) | is_lost); k++) {
      low->swept = choose(are_positive(low->at_bar) | is_lost, low->swept, most(2 * low->swept, least_swept));
      find_bar_state(w, middle, half_jump, low);
    }
  }
  EACH(v, VARIABLES) low->flux[v] = mul_add(-low->swept, middle[v] - sides[0].mean[v], left[v] + half_jump[v]);
}

/* The slowest and the fastest wave of a state, or those of a face's two means. */
typedef struct { vec slowest, fastest; } Fan;

/* Only copies come to this slow path, as in convex.h. */
static __attribute__((noinline, cold)) Fan fan_of(const Work *w, Facet face, const vec *q) {
  vec of_speeds[MOMENTS + 1], speeds[2];
  moments(w, &face, q, of_speeds);
  wave_speeds(w, &face, q, of_speeds, speeds);
  return (Fan){speeds[0] + face.carried, speeds[1] + face.carried};
}

/* Whether one fan lies within another, but for a small share of the means' spread. */
INLINE bits is_within(Fan inner, Fan outer, Fan of_means) {
  const vec room = SPEEDING_UP * (of_means.fastest - of_means.slowest);
  return (inner.slowest >= outer.slowest - room) & (inner.fastest <= outer.fastest + room);
}

/* The HLL flux at one point, with speeds that are counted away from the face.

   An inadmissible trace gives way to its mean. So does a thin one whose waves are faster than the means', as when a
   depth falls towards a dry cell and the momentum does not, unless the other trace agrees. The proof does not need that. */
INLINE void find_high_order(const Work *w, const Facet *face, const Side *sides, const FirstOrder *low, int g, vec leftward, vec rightward, vec *flux) {
  State trace[2], moved[2];
  bits is_thick[2];
  EACH(side, 2) {
    Constraints values;
    EACH(v, VARIABLES) trace[side][v] = sides[side].trace[g][v];
    constraints(w, trace[side], values);
    is_thick[side] = ~(bits){0};
    EACH(k, CONSTRAINTS) is_thick[side] &= values[k] > THIN * low->at_bar[k];
    moved_through(w, face, trace[side], moved[side]);
  }
  if (RARELY(!everywhere((is_thick[0] & is_thick[1]) | w->is_unused))) {
    State copy[2];
    EACH(side, 2) EACH(v, VARIABLES) copy[side][v] = trace[side][v];
    const Fan of_means = {-leftward, rightward}, fan[2] = {fan_of(w, *face, copy[0]), fan_of(w, *face, copy[1])};
    const bits agree = is_within(fan[0], fan[1], of_means) & is_within(fan[1], fan[0], of_means);
    EACH(side, 2) {
      const bits is_kept = is_thick[side] | (is_admissible(w, copy[side]) & (agree | is_within(fan[side], of_means, of_means)));
      EACH(v, VARIABLES) trace[side][v] = choose(is_kept, trace[side][v], sides[side].mean[v]);
      moved_through(w, face, trace[side], moved[side]);
    }
  }
  const vec weight = quotient(leftward, leftward + rightward);
  EACH(v, VARIABLES) flux[v] = mul_add(weight, mul_add(-rightward, trace[1][v] - trace[0][v], moved[1][v] - moved[0][v]), moved[0][v]);
}

/* A DG1 cell can hold a whole jump, and at a sonic point it would keep one that should open into a fan. So a face
   where the flow expands is viscous, as far as one side alone bridges the two means. In smooth flow both do. */
INLINE vec opening_flux(const Side *sides, int v) {
  const vec expansion = most((sides[1].slowest + sides[1].fastest - sides[0].slowest - sides[0].fastest) / 2, all(0));
  vec offset[2] = {0};
  EACH(side, 2) EACH(g, POINTS) offset[side] += (sides[side].trace[g][v] - sides[side].mean[v]) / POINTS;
  const vec jump = sides[1].mean[v] - sides[0].mean[v], lopsided = magnitude(offset[0] + offset[1]);
  return -expansion * most(-lopsided, least(jump, lopsided));
}

/* Store what leaves each side's cell. In DG1 that is tested against the basis function of each of the face's corners. */
INLINE void store_fluxes(const Work *w, int j, const vec *flux, State *at_points, const vec *unlimited) {
  EACH(v, VARIABLES) EACH(e, POINTS) {
    vec leaving = flux[v];
#if COMPONENTS > 1
    if (HAS_MIXED_FACES) leaving = if_positive(face_shape(w, j, IS_TRIANGLE), leaving * (e < 3 ? 4.0 / 3 : 0), leaving);
    EACH(g, POINTS) leaving = mul_add(point_weight(w, j, g, e), at_points[g][v] - unlimited[v], leaving);
    leaving /= POINTS;
#endif
    set_pack(scratch_of(w, v, FLUXES + 2 * e), j, leaving);
    set_pack(scratch_of(w, v, FLUXES + 2 * e + 1), j, -leaving);
  }
}

INLINE void find_face_flux(const Work *w, int j, int only_measures, Measured *measured, Budget *budget) {
  const Facet face = listed_facet(w, j);
  const int on_boundary = j >= w->tile.interior_faces;
  Side sides[2];
  EACH(side, 2) load_side(w, j, side, &face, sides + side);
  if (RARELY(on_boundary)) fill_outside(w, j, sides, sides + 1);
  const vec leftward = most(-(least(sides[0].slowest, sides[1].slowest) + face.carried), all(LEAST_SWEPT));
  const vec rightward = most(most(sides[0].fastest, sides[1].fastest) + face.carried, all(LEAST_SWEPT));
  FirstOrder low;
  find_first_order(w, j, &face, sides, most(leftward, rightward), &low);
  EACH(side, 2) set_pack(scratch_of(w, SWEPT, FLUXES + side), j, low.swept);
  if (only_measures) return;

  State at_points[POINTS], high, change[2], flux;
  EACH(g, POINTS) find_high_order(w, &face, sides, &low, g, leftward, rightward, at_points[g]);
  EACH(v, VARIABLES) {
    if (IS_DG1) EACH(g, POINTS) at_points[g][v] += opening_flux(sides, v);
    high[v] = at_points[0][v];
    EACH(g, POINTS - 1) high[v] += at_points[g + 1][v];
    flux[v] = high[v] = high[v] / POINTS;
    change[0][v] = (high[v] - low.flux[v]) * low.inverse_swept, change[1][v] = -change[0][v];
  }
  vec factor = limiting_factor(w, low.bar, low.at_bar, 2, change);
  if (RARELY(any_less(factor, all(1)))) {
    const Fan of_means = {-leftward, rightward};
    bits are_calm = ~(bits){0}; /* A limited state is thin, and so is tested as a thin trace is. */
    EACH(side, 2) {
      State limited;
      EACH(v, VARIABLES) limited[v] = mul_add(factor, change[side][v], low.bar[v]);
      are_calm &= is_within(fan_of(w, face, limited), of_means, of_means);
    }
    factor = choose(are_calm | (factor == 1), factor, all(0));
    EACH(v, VARIABLES) flux[v] = if_less(factor, all(1), if_positive(factor, mul_add(factor, high[v] - low.flux[v], low.flux[v]), low.flux[v]), high[v]);
    measured->limited += if_less(factor, all(1), face_shape(w, j, OWN_SIDES), all(0));
  }
  store_fluxes(w, j, flux, at_points, high);
  if (RARELY(on_boundary)) EACH(v, VARIABLES) count_entering(budget, v, -face_shape(w, j, IS_REAL) * flux[v]);
}

/* The cells */

INLINE vec stiffness_of_sources(const Work *w, int i, const vec *q) {
  vec worst = all(0);
  EACH(node, NODES * (REACTION_TERMS > 0)) {
    Reagents read;
    vec stiffness;
    read_reagents(w, i, node, q, &read);
    reaction_stiffness(read.q, read.coefficient, w->parameter, &stiffness);
    worst = most(stiffness, worst);
  }
  return worst;
}

/* Add what diffuses into each mean, and return the greatest share of its own limit that any variable's diffusion takes. */
INLINE vec add_diffusion(const Work *w, int i, vec *added, Budget *budget) {
  vec share = all(0);
#if DIFFUSION
  FOR_VARIABLES(w, v) if (diffuses(w)) {
    vec low = all(0), high = all(0), load = all(0);
    added[v] = mul_add(diffused(w, i, &low, &high, budget), per_volume(w, i), added[v]);
    EACH(f, FACES) load += diffusive_load(w, i, f);
    share = most(w->diffusivity[v] * load * per_volume(w, i), share);
  }
#endif
  return share;
}

/* Return the share of the stage that all but the bar states take. Those assume that H(q) sums to zero round the cell,
   so whatever is left of that sum counts as a source. */
INLINE vec share_of_terms(const Work *w, int i, const vec *q, const vec *added, vec for_stability) {
  State change;
  EACH(v, VARIABLES) change[v] = added[v];
  if (FACE_FIELDS || w->step->is_divergent) for (int f = 0; f < FACES; f++) {
    const Facet face = facet_of_cell(w, i, f);
    State moved;
    moved_through(w, &face, q, moved);
    EACH(v, VARIABLES) change[v] = mul_add(-per_volume(w, i), moved[v], change[v]);
  }
  return most(for_stability, share_of_change(w, q, change));
}

/* Note a cell's CFL number, with its first face as the place. NaN counts as a number that is far too great. */
INLINE void note_cfl(const Work *w, int i, vec cfl, Measured *measured) {
  cfl = unless_padding(w, i, choose(w->is_unused, all(0), least(cfl, all(1e300))));
  if (!RARELY(any_less(measured->cfl, cfl))) return;
  const link place = face_of(w, i, 0);
  vec face;
  EACH(lane, WIDTH) face[lane] = place < 0 ? w->mesh.scattered[~place + lane] : (place + lane) / LANES;
  measured->face = if_less(measured->cfl, cfl, face, measured->face);
  measured->cfl = most(cfl, measured->cfl);
}

INLINE vec averaged(const Work *w, int i, int component, vec x, const Terms *terms) {
  vec sum = x;
  for (int64_t k = 0; k < terms->count; k++) sum = mul_add(all(terms->weight[k]), get(w, i, component, terms->state[k]) - x, sum);
  return sum;
}

#if COMPONENTS > 1
/* The integral of the flux against each basis function's gradient, as in dg1.h. */
INLINE void volume_term(const Work *w, int i, const vec *q, Corners offset, Corners residual) {
  Facet face[FACES];
  EACH(f, FACES) face[f] = facet_of_cell(w, i, f);
  for (int p = 0; p < CORNERS; p++) {
    State inside, moved;
    EACH(v, VARIABLES) inside[v] = q[v] + weighted(basis[p], offset[v], CORNERS);
    EACH(f, FACES) {
      moved_through(w, face + f, inside, moved);
      EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = mul_add(all(transport[p][f][k]), moved[v], residual[v][k]);
    }
  }
}

/* Take the stage of a cell's offsets, unless it is only measured, and find what the sources add to its means. */
INLINE void update_offsets(const Work *w, int i, const vec *q, double *out, const double *in, const Terms *terms, vec *sourced) {
  Corners offset, residual = {0};
  Sourced found;
  EACH(v, VARIABLES) EACH(k, CORNERS) offset[v][k] = in_cell(w, v, OFFSETS + k, i);
  if (HAS_SOURCES) find_sources(w, i, q, offset, in, &found);
  if (out) volume_term(w, i, q, offset, residual);
  FOR_VARIABLES(w, v) {
    vec moved[CORNERS];
    EACH(k, CORNERS) moved[k] = offset[v][k];
    if (HAS_SOURCES) sourced[v] = add_source(w, i, &found, residual[v], moved);
    if (!out) continue;
    relax(w, i, offset[v], moved);
    EACH(f, FACES) EACH(e, POINTS) residual[v][face_corners[e][f]] -= leaving_at(w, v, i, f, e);
    EACH(k, CORNERS) {
      vec change = all(0);
      EACH(j, CORNERS) change = mul_add(cell_shape(w, i, SLOPE_RESPONSE + k * CORNERS + j), residual[v][j], change);
      set(w, i, OFFSET + k, out, averaged(w, i, OFFSET + k, mul_add(change, per_volume(w, i), moved[k]), terms));
    }
  }
}
#endif

INLINE void update_cell(const Work *w, int i, double *out, const double *in, const Terms *terms, Measured *measured, Budget *budget) {
  State q, added = {0};
  vec swept = all(0), share = all(0);
  EACH(v, VARIABLES) q[v] = in_cell(w, v, MEANS, i);
  EACH(f, FACES) swept += at_own_side(w, SWEPT, FLUXES, i, f);
#if COMPONENTS > 1
  update_offsets(w, i, q, out, in, terms, added);
#else
  if (HAS_SOURCES) sources_at(w, i, 0, q, in, 0, added);
#endif
  if (HAS_SOURCES) EACH(v, VARIABLES) budget->gained[BY_SOURCES][v] += unless_padding(w, i, volume_at(w, i, 0) * added[v]);
  if (HAS_SOURCES || DIFFUSION || FACE_FIELDS || (CARRIES && w->step->is_divergent)) {
    const vec for_stability = add_diffusion(w, i, added, budget) + stiffness_of_sources(w, i, q) / w->step->source_margin;
    share = least(share_of_terms(w, i, q, added, for_stability), all(out ? GREATEST_SHARE : 1e300));
    measured->share = most(unless_padding(w, i, choose(w->is_unused, all(0), share)), measured->share);
  }
  vec cfl = swept * per_volume(w, i);
  if (out) {
    FOR_VARIABLES(w, v) {
      vec outflow = leaving_at(w, v, i, 0, 0);
      EACH(f, FACES) EACH(e, POINTS) if (f || e) outflow += leaving_at(w, v, i, f, e);
      q[v] = averaged(w, i, MEAN, q[v] + mul_add(-outflow, per_volume(w, i), added[v]), terms);
      set(w, i, MEAN, out, q[v]);
    }
    /* The proof assumes exact arithmetic and concave constraints. This check of its result assumes neither. */
    cfl = choose(is_admissible(w, q) | (cfl + share > 1), cfl, all(GREATEST_SHARE));
  }
  note_cfl(w, i, cfl, measured);
}

PASS void find_face_fluxes(const Work *restrict w, int only_measures, Measured *restrict measured, Budget *restrict budget) {
  for (int j = 0; j < w->tile.faces; j++) find_face_flux(w, j, only_measures, measured, budget);
}

PASS void update_cells(const Work *restrict w, double *out, const double *in, const Terms *terms, Measured *restrict measured, Budget *restrict budget) {
  FOR_EACH(w, inner, i) update_cell(w, i, out, in, terms, measured, budget);
}

/* One stage of the present tile. Without `out`, it is only measured. Returns the mass that the tile has gained. */
INLINE Budget stage_tile(const Work *w, double *out, const double *in, const Terms *terms) {
  Measured measured = measured_so_far(w);
  Budget budget = {0};
  load_tile(w, in);
  find_face_fluxes(w, !out, &measured, &budget);
  update_cells(w, out, in, terms, &measured, &budget);
  if (out) FOR_COUNTED_FACES(w, i, f, 0) FOR_VARIABLES(w, v) {
    vec outflow = -diffused_through(w, i, f);
    EACH(e, POINTS) outflow += leaving_at(w, v, i, f, e);
    count_outflow(w, i, f, v, outflow);
  }
  keep_measured(w, measured);
  return budget;
}

#if COMPONENTS > 1
/* Scale each cell's offsets until its corners are admissible: Zhang and Shu (2010), doi:10.1016/j.jcp.2010.08.016. */
INLINE void make_corners_admissible(const Work *w, double *state) {
  if (CONSTRAINTS) FOR_EACH(w, inner, i) {
    State mean, offset[CORNERS];
    Constraints at_mean;
    FOR_VARIABLES(w, v) {
      mean[v] = in_cell(w, v, MEANS, i);
      EACH(k, CORNERS) offset[k][v] = get(w, i, OFFSET + k, state);
    }
    constraints(w, mean, at_mean);
    const vec factor = limiting_factor(w, mean, at_mean, CORNERS, offset);
    if (!any_less(factor, all(1))) continue;
    FOR_VARIABLES(w, v) EACH(k, CORNERS) set(w, i, OFFSET + k, state, if_positive(factor, factor * offset[k][v], all(0)));
  }
}
#else
INLINE void limit_tile(const Work *w, double *state) {} /* A mean alone needs no limiting. */
INLINE void make_corners_admissible(const Work *w, double *state) {}
#endif

/* One Euler-Maruyama stage for DG0: finite volumes with a limited linear reconstruction.
   HAS_RANGES means that the limiter has left LOWS and HIGHS, and UPWINDS_ITSELF that it gives upwind_outflows(): what
   leaves the cell on each side of a face, less the flux of its mean. */
#include "update.h"

/* The present variable's traces on the two sides of a face, less the cell's mean. */
INLINE void traces_at(const Work *w, int i, int f, vec mean, vec *inner, vec *outer) {
  *outer = at(w, scratch(w, MEANS), neighbour(w, i, f)) - mean;
  if (TWO_OFFSETS) {
    *inner = all(f < 2 ? 1 : -1) * pack(scratch(w, OFFSETS + f % 2), i);
    *outer += all(f < 2 ? -1 : 1) * at(w, scratch(w, OFFSETS + f % 2), neighbour(w, i, f));
  } else {
    *inner = pack(scratch(w, OFFSETS + f), i);
    *outer += at(w, scratch(w, OFFSETS), across(w, i, f));
  }
}

/* Add what leaves a cell through a face, less the flux of its mean. */
INLINE void add_face_outflow(vec *sum, const Work *w, int i, int f, const Face *face) {
#ifdef UPWINDS_ITSELF
  FOR_VARIABLES(w, v) {
    vec here, there;
    upwind_outflows(w, i, f, face, &here, &there);
    sum[v] += here;
  }
#else
  vec mean[VARIABLES], inner[VARIABLES], outer[VARIABLES];
  FOR_VARIABLES(w, v) {
    mean[v] = pack(scratch(w, MEANS), i);
    traces_at(w, i, f, mean[v], inner + v, outer + v);
  }
  add_numerical_flux(sum, face, mean, inner, outer);
#endif
}

/* On a grid each face is crossed once, unless that is so cheap that storing the result would cost more. */
#if BY_ROWS && (!IS_UPWIND || defined(UPWINDS_ITSELF))
/* LEAVING, on both sides of the north and west faces. The two add up to the change of the flux between the means. */
INLINE void find_face_fluxes(const Work *w) {
  FOR_EACH(w, crossed, i) EACH(k, 2) {
    const int f = NORTH + k;
    const Face face = face_at(w, i, f);
    vec here[VARIABLES], there[VARIABLES];
#ifdef UPWINDS_ITSELF
    FOR_VARIABLES(w, v) upwind_outflows(w, i, f, &face, here + v, there + v);
#else
    vec mean[VARIABLES], jump[VARIABLES];
    FOR_VARIABLES(w, v) {
      mean[v] = pack(scratch(w, MEANS), i);
      jump[v] = at(w, scratch(w, MEANS), neighbour(w, i, f)) - mean[v];
      here[v] = -all(0);
    }
    add_face_outflow(here, w, i, f, &face);
    flux_change(&face, mean, jump, there);
    EACH(v, VARIABLES) there[v] -= here[v];
#endif
    FOR_VARIABLES(w, v) {
      set_pack(scratch(w, LEAVING + f), i, here[v]);
      store(scratch(w, LEAVING) + across(w, i, f), there[v]);
    }
  }
}
#define ADD_LEAVING(sum, w, i, f, face) FOR_VARIABLES(w, v) (sum)[v] += pack(scratch(w, LEAVING + (f)), i)
#else
INLINE void find_face_fluxes(const Work *w) {}
#define ADD_LEAVING add_face_outflow
#endif

INLINE void update(const Work *w, double *out, const double *in, Terms terms, int is_divergent, int checks_locally, Budget *budget) {
  FOR_EACH(w, inner, i) {
#if !BY_ROWS && !IS_LOCAL
    FOR_VARIABLES(w, v) fetch(in + in_state(w, MEAN, w->tile.inner + i) * WIDTH); /* the next tile */
#endif
    FOR_LATER_CELL(w, i, later) {
      FOR_VARIABLES(w, v) EACH(f, FACES) fetch_now(scratch(w, OFFSETS) + across(w, later, f));
      fetch_fields(w, later);
    }
    Cell cell;
    start_cell(w, i, &cell);
    EACH(f, FACES) {
      const Face face = face_at(w, i, f);
      vec at_mean[VARIABLES];
      ADD_LEAVING(cell.outflow, w, i, f, &face);
      add_face(w, i, f, &face, is_divergent, &cell, at_mean);
      FOR_COUPLINGS(w, k, v) {
        vec inner, outer, *sum = cell.coupled + coupling_target[k];
        traces_at(w, i, f, cell.mean[v], &inner, &outer);
        *sum = mul_add(face_data(&face, k), (inner + outer) / 2, *sum);
      }
    }
    EACH(k, COUPLINGS) if (carries_difference[k]) cell.coupled[coupling_target[k]] -= cell.outflow[coupling_origin[k]];
    vec sourced[VARIABLES];
    if (HAS_SOURCES) sources_at(w, i, 0, cell.mean, in, 0, sourced);
    FOR_VARIABLES(w, v) {
      const vec moved = moved_mean(w, i, &cell, is_divergent, checks_locally, budget);
      const vec mean = sourced_mean(w, i, &cell, moved, HAS_SOURCES ? sourced[v] : all(0), budget);
      put_average(w, i, MEAN, out, driven_mean(w, i, &cell, mean, budget), terms);
    }
  }
}

/* For one variable, once its MEANS is filled. */
INLINE void prepare(const Work *w) {
  reconstruct(w);
  FOR_WALLS(w, wall) { /* the outer trace is the ghost's value, or else the inner trace */
    const double inner = wall->has_value ? 0 : scratch(w, OFFSETS + wall->face % SIDES)[wall->cell];
    scratch(w, OFFSETS + (wall->face + 2) % SIDES)[wall->ghost] = TWO_OFFSETS ? -inner : inner;
  }
  prepare_diffusion(w);
}

INLINE Budget advance(const Work *w, double *out, const double *in, const Terms *terms) {
  const Step *step = w->step;
  Budget budget = {0};
  find_face_fluxes(w);
  const int is_usual = step->checks_locally == HAS_MAXIMUM_PRINCIPLE && !step->is_divergent && !terms->count;
  if (is_usual) update(w, out, in, (Terms){0}, 0, HAS_MAXIMUM_PRINCIPLE, &budget);
  else update(w, out, in, *terms, step->is_divergent, HAS_MAXIMUM_PRINCIPLE && step->checks_locally, &budget);
  FOR_COUNTED_FACES(w, i, f, step->is_open) {
    const Face face = face_at(w, i, f);
    vec leaving[VARIABLES] = {0}, mean[VARIABLES], at_mean[VARIABLES];
    FOR_VARIABLES(w, v) mean[v] = pack(scratch(w, MEANS), i);
    ADD_LEAVING(leaving, w, i, f, &face);
    face_flux(&face, mean, at_mean);
    EACH(v, VARIABLES) count_entering(&budget, v, -if_positive(is_boundary(w, i, f), leaving[v] + at_mean[v], all(0)));
    if (is_watched(w, i)) FOR_VARIABLES(w, v) count_outflow(w, i, f, v, leaving[v] + at_mean[v] - diffused_through(w, i, f));
  }
  return budget;
}

INLINE void limit_tile(const Work *w, double *state) {} /* a mean alone needs no limiting */

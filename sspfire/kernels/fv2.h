/* One Euler-Maruyama stage for DG0 with a limited linear reconstruction.

   HAS_RANGES means that the limiter has left LOWS and HIGHS. */

#include "diffusion.h"
#include "riemann.h"
#include "source.h"

/* sum + what leaves a cell through a face, less H(mean). */
INLINE vec add_leaving(vec sum, const Work *w, int i, int f, const Flux *flux) {
  vec mean = pack(scratch(w, MEANS), i), other = at(w, scratch(w, MEANS), neighbour(w, i, f)), inner, outer;
  if (TWO_OFFSETS) {
    inner = all(f < 2 ? 1 : -1) * pack(scratch(w, OFFSETS + f % 2), i);
    outer = all(f < 2 ? -1 : 1) * at(w, scratch(w, OFFSETS + f % 2), neighbour(w, i, f));
  } else {
    inner = pack(scratch(w, OFFSETS + f), i);
    outer = at(w, scratch(w, OFFSETS), across(w, i, f));
  }
  return add_numerical_flux(sum, flux, mean, inner, (other - mean) + outer);
}

/* On a grid each face is crossed once, unless that is so cheap that storing the result would cost more. */
#if STREAMS && (!IS_LINEAR || defined(UPWINDS_ITSELF))
/* LEAVING, on both sides of the north and west faces. The two add up to the change of H between the means. */
INLINE void cross_faces(const Work *w) {
  FOR_EACH(w, crossed, i) EACH(k, 2) {
    const int f = NORTH + k;
    const Flux flux = flux_at(w, i, f);
    vec here, there;
#ifdef UPWINDS_ITSELF
    upwind_trace(w, i, f, speed(&flux), &here, &there);
    here *= speed(&flux), there *= speed(&flux);
#else
    vec mean = pack(scratch(w, MEANS), i);
    here = add_leaving(-all(0), w, i, f, &flux);
    there = rise(&flux, mean, at(w, scratch(w, MEANS), neighbour(w, i, f)) - mean) - here;
#endif
    set_pack(scratch(w, LEAVING + f), i, here);
    store(scratch(w, LEAVING) + across(w, i, f), there);
  }
}
#define ADD_LEAVING(sum, w, i, f, flux) ((sum) + pack(scratch(w, LEAVING + (f)), i))
#else
INLINE void cross_faces(const Work *w) {}
#define ADD_LEAVING add_leaving
#endif

INLINE void update(const Work *w, double *out, const double *source, Terms terms, int is_divergent, int checks_locally,
                   Budget *budget) {
  FOR_EACH(w, inner, i) {
#if !STREAMS && !IS_LOCAL
    fetch(source + in_state(w, MEAN, w->tile.inner + i) * WIDTH); /* the next tile */
#endif
    vec mean = pack(scratch(w, MEANS), i), outflow = -all(0), spread = all(0), low = mean, high = mean;
    EACH(f, FACES) {
      const Flux flux = flux_at(w, i, f);
      outflow = ADD_LEAVING(outflow, w, i, f, &flux);
      if (is_divergent) outflow += H(&flux, mean, 0);
      if (is_divergent || IGNORES_DIVERGENCE) spread += H(&flux, mean, 0);
      vec other = at(w, scratch(w, MEANS), neighbour(w, i, f));
      if (!HAS_RANGES) HOLD(other);
      low = least(low, other);
      high = most(high, other);
    }
    if (HAS_RANGES) low = pack(scratch(w, LOWS), i), high = pack(scratch(w, HIGHS), i);
    if (IGNORES_DIVERGENCE) budget->sourced += unless_padding(w, i, spread);
#if DIFFUSION
    outflow -= diffused(w, i, &low, &high, budget);
#endif
    vec inverse = in_substep(w, i, shared_pack(w->mesh.inverse_capacity, owned(w, i)));
    vec updated = mul_add(-outflow, inverse, mean);
    if (checks_locally) check_locally(w, i, is_divergent ? mul_add(spread, inverse, updated) : updated, low, high);
    const vec change = source_at(w, i, 0, mean);
    check_room(w, i, mean, updated - mean, in_substep(w, i, change), low, high);
    if (SOURCE_TERMS) {
      count_source(w, i, change, budget);
      updated += in_substep(w, i, change);
    }
    put_mean(w, i, out, updated, terms);
  }
}

INLINE vec through_boundary(const Work *w, int i, int f) {
  const Flux flux = flux_at(w, i, f);
  return ADD_LEAVING(all(0), w, i, f, &flux) + H(&flux, pack(scratch(w, MEANS), i), 0);
}

/* Once MEANS is filled. */
INLINE void prepare(const Work *w) {
  reconstruct(w);
  FOR_WALLS(w, wall) { /* the outer trace is the ghost's value, or else the inner trace */
    const double inner = wall->has_value ? 0 : scratch(w, OFFSETS + wall->face % SIDES)[wall->cell];
    scratch(w, OFFSETS + (wall->face + 2) % SIDES)[wall->ghost] = TWO_OFFSETS ? -inner : inner;
  }
#if DIFFUSION
  prepare_diffusion(w);
#endif
}

INLINE Budget advance(const Work *w, double *out, const double *source, const Terms *terms) {
  const Step *step = w->step;
  Budget budget = {0};
  cross_faces(w);
  if (step->checks_locally && !step->is_divergent && !terms->count) /* the usual case */
    update(w, out, source, (Terms){0}, 0, 1, &budget);
  else update(w, out, source, *terms, step->is_divergent, step->checks_locally, &budget);
  FOR_OPEN_FACES(w, i, f) budget.through -= if_positive(is_boundary(w, i, f), through_boundary(w, i, f), all(0));
  return budget;
}

INLINE void limit_tile(const Work *w, double *state) {} /* a mean alone needs no limiting */

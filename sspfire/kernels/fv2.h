/* One Euler-Maruyama stage for DG0 with a limited linear reconstruction.

   IS_GRID means equal parallelograms without walls, where only two offsets are kept. HAS_RANGES means that the limiter
   has left LOWS and HIGHS. */

#include "diffusion.h"
#include "riemann.h"
#include "source.h"

/* sum + what leaves a cell through a face, less H(mean). It also gives that H, and the neighbour's mean. */
INLINE vec add_leaving(vec sum, const Work *w, int i, int f, Flux *flux, vec *other) {
  const int64_t face = (int64_t)(w->tile.first_pack + i) * FACES + f;
  const link next = neighbours(w, i)[f];
  vec mean = pack(scratch(w, MEANS), i), sign, inner, outer;
  *other = at(w, scratch(w, MEANS), next);
  if (IS_GRID) {
    sign = all(f < 2 ? -1 : 1);
    inner = -sign * pack(scratch(w, OFFSETS + f % 2), i);
    outer = sign * at(w, scratch(w, OFFSETS + f % 2), next);
  } else {
    sign = shared_pack(geometry(w, i), SIGN + f);
    inner = pack(scratch(w, OFFSETS + f), i);
    outer = at(w, scratch(w, OFFSETS), w->mesh.across[face]);
  }
  flux->parameter = w->parameter;
  outward_flux(w, w->mesh.face[face], sign, flux->c);
  return add_numerical_flux(sum, flux, mean, inner, (*other - mean) + outer);
}

INLINE void update(const Work *w, double *out, const double *source, Terms terms, int is_divergent, int checks_locally,
                   Budget *budget) {
  FOR_EACH(w, inner, i) {
    if (!IS_LOCAL) __builtin_prefetch(source + (origin(w, MEAN) + w->tile.inner + i) * WIDTH, 0, 2); /* the next tile */
    vec mean = pack(scratch(w, MEANS), i), outflow = all(0), spread = all(0), low = mean, high = mean, other;
    EACH(f, FACES) {
      Flux flux;
      outflow = add_leaving(outflow, w, i, f, &flux, &other);
      if (is_divergent) outflow += H(&flux, mean, 0);
      if (is_divergent || IGNORES_DIVERGENCE) spread += H(&flux, mean, 0);
      low = least(low, other);
      high = most(high, other);
    }
    if (HAS_RANGES) low = pack(scratch(w, LOWS), i), high = pack(scratch(w, HIGHS), i);
    if (IGNORES_DIVERGENCE) budget->sourced += unless_padding(w, i, spread);
#if DIFFUSION
    outflow -= diffused(w, i, &low, &high, budget);
#endif
    vec inverse = in_substep(w, i, shared_pack(w->mesh.inverse_capacity, w->tile.first_pack + i));
    vec updated = mul_add(-outflow, inverse, mean);
    if (checks_locally) check_locally(w, i, is_divergent ? mul_add(spread, inverse, updated) : updated, low, high);
    if (SOURCE_TERMS) {
      vec change = source_at(w, i, 0, mean);
      count_source(w, i, change, budget);
      updated += in_substep(w, i, change);
    }
    set_pack(out, origin(w, MEAN) + i, combined(updated, terms, origin(w, MEAN) + i));
  }
}

INLINE vec through_boundary(const Work *w, int i, int f) {
  Flux flux;
  vec other, leaving = add_leaving(all(0), w, i, f, &flux, &other);
  return leaving + H(&flux, pack(scratch(w, MEANS), i), 0);
}

/* Once MEANS is filled. */
INLINE void prepare(const Work *w) {
  reconstruct(w);
#if DIFFUSION
  prepare_diffusion(w);
#endif
}

INLINE Budget advance(const Work *w, double *out, const double *source, const Terms *terms) {
  const Step *step = w->step;
  Budget budget = {0};
  if (step->checks_locally && !step->is_divergent && !terms->count) /* the usual case */
    update(w, out, source, (Terms){0}, 0, 1, &budget);
  else update(w, out, source, *terms, step->is_divergent, step->checks_locally, &budget);
  FOR_OPEN_FACES(w, i, f) budget.through -= if_positive(is_boundary(w, i, f), through_boundary(w, i, f), all(0));
  return budget;
}

INLINE void limit_tile(const Work *w, double *state) {} /* a mean alone needs no limiting */

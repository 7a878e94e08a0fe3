/* One Euler-Maruyama stage for DG1.

   A cell holds its mean and, for each corner, the offset from it. Inside a cell the flow is the lowest-order
   Raviart-Thomas field with the faces' fluxes, so the volume term needs no geometry. */

#include "diffusion.h"
#include "riemann.h"
#include "source.h"

INLINE vec weighted(const double *weights, const vec *values, int count) {
  vec sum = weights[0] * values[0];
  EACH(k, count - 1) sum = mul_add(all(weights[k + 1]), values[k + 1], sum);
  return sum;
}

/* The volume term: the integral of the flux, less that of the mean, against each basis function's gradient. */
INLINE void carry_inside(const Flux flux[FACES], vec mean, const vec offset[FACES], vec residual[FACES]) {
#if IS_LINEAR && FACES == 3 /* in closed form */
  vec total = offset[0] + offset[1] + offset[2], spreading = (speed(flux) + speed(flux + 1) + speed(flux + 2)) * (1.0 / 24);
  EACH(v, FACES) residual[v] = mul_add(total * (-1.0 / 6), speed(flux + (v + 1) % FACES), spreading * (offset[v] + total));
#else
  EACH(v, FACES) residual[v] = all(0);
  EACH(f, FACES) EACH(p, FACES) {
    vec carried = rise(flux + f, mean, weighted(basis[p], offset, FACES));
    EACH(v, FACES) residual[v] = mul_add(all(transport[p][f][v]), carried, residual[v]);
  }
#endif
}

/* What leaves a cell at each quadrature point of a face, less its share of H(mean). */
INLINE void cross(const Work *w, int i, int f, const Flux *flux, const double *source, vec crossing[ENDS]) {
  const double *offsets = source + start_of(w, OFFSET) * WIDTH;
  vec mean = pack(scratch(w, MEANS), i), other = at(w, scratch(w, MEANS), neighbour(w, i, f)), inner[ENDS], outer[ENDS];
  EACH(e, ENDS) {
    inner[e] = pack(source, in_state(w, OFFSET + (f + e) % FACES, i));
    outer[e] = at(w, offsets, w->mesh.outer[(owned(w, i) * ENDS + e) * FACES + f]);
  }
  EACH(g, ENDS) {
    vec left = weighted(face_basis[g], inner, ENDS), right = (other - mean) + weighted(face_basis[g], outer, ENDS);
    crossing[g] = add_numerical_flux(all(0), flux, mean, left, right) / ENDS;
  }
}

#if SOURCE_TERMS
/* Returns the mean's change. How the source varies with q acts on the corners, and how with x on the residual. */
INLINE vec add_source(const Work *w, int i, vec mean, const vec offset[FACES], vec residual[FACES], vec change[FACES]) {
  vec with_q[FACES], mean_with_q = all(0), mean_with_x = all(0);
  EACH(v, FACES) {
    vec share = shared_pack(geometry(w, i), MASS_SHARES + v), at_mean = source_at(w, i, v, mean);
    with_q[v] = source_at(w, i, v, mean + offset[v]) - at_mean;
    mean_with_q = mul_add(share, with_q[v], mean_with_q);
    mean_with_x = mul_add(share, at_mean, mean_with_x);
    residual[v] = mul_add(share * shared_pack(w->mesh.capacity, owned(w, i)), at_mean, residual[v]);
  }
  EACH(v, FACES) change[v] += in_substep(w, i, with_q[v] - mean_with_q);
  return mean_with_x + mean_with_q;
}
#endif

INLINE void update(const Work *w, double *out, const double *source, Terms terms, Budget *budget) {
  const int is_divergent = w->step->is_divergent, checks_locally = w->step->checks_locally;
  FOR_EACH(w, inner, i) {
    vec mean = pack(scratch(w, MEANS), i), outflow = all(0), spread = all(0), low = mean, high = mean;
    vec offset[FACES], residual[FACES], moved[FACES], stretching = all(0);
    EACH(v, FACES) moved[v] = offset[v] = pack(source, in_state(w, OFFSET + v, i));
    Flux fluxes[FACES];
    EACH(f, FACES) fluxes[f] = flux_at(w, i, f);
    carry_inside(fluxes, mean, offset, residual);

    EACH(f, FACES) {
      const Flux flux = fluxes[f];
      vec crossing[ENDS], other = at(w, scratch(w, MEANS), neighbour(w, i, f));
      cross(w, i, f, &flux, source, crossing);
      EACH(g, ENDS) {
        outflow += crossing[g];
        EACH(e, ENDS) residual[(f + e) % FACES] = mul_add(all(-face_basis[g][e]), crossing[g], residual[(f + e) % FACES]);
      }
      if (is_divergent || IGNORES_DIVERGENCE) spread += H(&flux, mean, 0);
      if (IGNORES_DIVERGENCE) stretching += H(&flux, mean, 1);
      if (is_divergent) {
        outflow += H(&flux, mean, 0);
        EACH(v, FACES) residual[v] = mul_add(all(-1.0 / FACES), H(&flux, mean, 0), residual[v]);
      }
      low = least(low, other);
      high = most(high, other);
    }
    if (IGNORES_DIVERGENCE) budget->sourced += unless_padding(w, i, spread);
#if DIFFUSION
    outflow -= diffused(w, i, &low, &high, budget);
    relax(w, i, offset, moved);
#endif

    vec inverse = in_substep(w, i, shared_pack(w->mesh.inverse_capacity, owned(w, i)));
    vec updated = mul_add(-outflow, inverse, mean);
#if IGNORES_DIVERGENCE
    vec lost = all(0); /* the offsets' mean, which is rounding, and must not be stretched step after step */
    EACH(v, FACES) lost = mul_add(shared_pack(geometry(w, i), MASS_SHARES + v), offset[v], lost);
    EACH(v, FACES) moved[v] = mul_add(stretching * inverse, offset[v] - lost, moved[v]);
#endif
    if (checks_locally) check_locally(w, i, is_divergent ? mul_add(spread, inverse, updated) : updated, low, high);
#if SOURCE_TERMS
    vec given = add_source(w, i, mean, offset, residual, moved);
    check_room(w, i, mean, updated - mean, in_substep(w, i, given), low, high);
    count_source(w, i, given, budget);
    updated += in_substep(w, i, given);
#else
    check_room(w, i, mean, updated - mean, all(0), low, high);
#endif
    put_mean(w, i, out, updated, terms);
    EACH(v, FACES) {
      vec change = all(0);
      EACH(k, FACES) change = mul_add(shared_pack(geometry(w, i), SLOPE_RESPONSE + v * FACES + k), residual[k], change);
      int64_t place = in_state(w, OFFSET + v, i);
      set_pack(out, place, combined(mul_add(change, inverse, moved[v]), terms, place));
    }
  }
}

INLINE vec through_boundary(const Work *w, int i, int f, const double *source) {
  const Flux flux = flux_at(w, i, f);
  vec crossing[ENDS], sum = H(&flux, pack(scratch(w, MEANS), i), 0);
  cross(w, i, f, &flux, source, crossing);
  EACH(g, ENDS) sum += crossing[g];
  return sum;
}

/* Once MEANS is filled. */
INLINE void prepare(const Work *w) {
#if DIFFUSION
  prepare_diffusion(w);
#endif
}

INLINE Budget advance(const Work *w, double *out, const double *source, const Terms *terms) {
  Budget budget = {0};
  if (terms->count) update(w, out, source, *terms, &budget);
  else update(w, out, source, (Terms){0}, &budget); /* the usual case */
  FOR_OPEN_FACES(w, i, f) budget.through -= if_positive(is_boundary(w, i, f), through_boundary(w, i, f, source), all(0));
  return budget;
}

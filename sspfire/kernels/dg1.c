/* One Euler-Maruyama stage for DG1, and the loop of its limiter.

   A cell holds its mean and, for each corner, the offset from it. Inside a cell the flow is the lowest-order
   Raviart-Thomas field with the faces' fluxes, so the volume term needs no geometry. */
#include "stage.h"

#include "riemann.h"

INLINE vec weighted(const double *weights, const vec *values, int count) {
  vec sum = weights[0] * values[0];
  EACH(k, count - 1) sum = mul_add(all(weights[k + 1]), values[k + 1], sum);
  return sum;
}

INLINE void update(const Work *w, double *out, const double *source, Terms terms) {
  const double *offsets = source + (origin(w, OFFSET) - w->tile.first_pack) * WIDTH;
  const int is_divergent = w->step->is_divergent, checks_locally = w->step->checks_locally;
  for (int i = 0; i < w->tile.inner; i++) {
    const int64_t cell = w->tile.first_pack + i;
    const double *shape = geometry(w, i);
    vec mean = pack(scratch(w, MEANS), i), outflow = all(0), spread = all(0), low = mean, high = mean;
    vec offset[FACES], inside[FACES], residual[FACES] = {0};
    EACH(v, FACES) offset[v] = pack(source, origin(w, OFFSET + v) + i);
    EACH(p, FACES) inside[p] = weighted(basis[p], offset, FACES);

    EACH(f, FACES) {
      Flux flux = {.parameter = w->step->parameter};
      outward_flux(w, w->mesh.face[cell * FACES + f], shared_pack(shape, SIGN + f), flux.c);
      EACH(p, FACES) {
        vec carried = rise(&flux, mean, inside[p]);
        EACH(v, FACES) residual[v] = mul_add(all(transport[p][f][v]), carried, residual[v]);
      }

      vec other = at(w, scratch(w, MEANS), neighbours(w, i)[f]), inner[ENDS], outer[ENDS];
      EACH(e, ENDS) {
        inner[e] = offset[(f + e) % FACES];
        outer[e] = at(w, offsets, w->mesh.outer[(cell * ENDS + e) * FACES + f]);
      }
      EACH(g, ENDS) {
        vec left = weighted(face_basis[g], inner, ENDS), right = (other - mean) + weighted(face_basis[g], outer, ENDS);
        vec crossing = add_numerical_flux(all(0), &flux, mean, left, right) / ENDS;
        outflow += crossing;
        EACH(e, ENDS) residual[(f + e) % FACES] = mul_add(all(-face_basis[g][e]), crossing, residual[(f + e) % FACES]);
      }
      if (is_divergent) {
        vec source = H(&flux, mean, 0);
        outflow += source;
        spread += source;
        EACH(v, FACES) residual[v] = mul_add(all(-1.0 / FACES), source, residual[v]);
      }
      low = least(low, other);
      high = most(high, other);
    }

    vec inverse_area = shared_pack(w->mesh.inverse_area, cell), updated = mul_add(-outflow, inverse_area, mean);
    vec kept = is_divergent ? mul_add(spread, inverse_area, updated) : updated; /* what the principle bounds */
    if (checks_locally) check_locally(w, i, kept, low, high);
    set_pack(out, origin(w, MEAN) + i, combined(updated, terms, origin(w, MEAN) + i));
    EACH(v, FACES) {
      vec change = all(0);
      EACH(k, FACES) change = mul_add(shared_pack(shape, SLOPE_RESPONSE + v * FACES + k), residual[k], change);
      int64_t place = origin(w, OFFSET + v) + i;
      set_pack(out, place, combined(mul_add(change, inverse_area, offset[v]), terms, place));
    }
  }
}

void euler(const Mesh *mesh, Step *step, double *out, const double *source, const Terms *terms, double dt,
           double noise) {
  unsigned mode = flush_subnormals();
  for (int64_t block = 0; block < step->blocks; block++) {
    Work w = start_block(mesh, step, block, dt, noise);
    for (int64_t t = 0; t < mesh->tiles; t++) {
      w.tile = mesh->tile[t];
      copy_means(&w, source);
      if (terms->count) update(&w, out, source, *terms);
      else update(&w, out, source, (Terms){0}); /* the usual case */
    }
  }
  restore_subnormals(mode);
}

/* In place, which is safe because it reads means and writes offsets. Backwards, so that it starts with what the stage
   left in the cache, and ends with what the next one starts with. */
void limit(const Mesh *mesh, Step *step, double *state) {
  unsigned mode = flush_subnormals();
  for (int64_t block = step->blocks; block--;) {
    Work w = start_block(mesh, step, block, 0, 0);
    for (int64_t t = mesh->tiles; t--;) {
      w.tile = mesh->tile[t];
      copy_means(&w, state);
      limit_tile(&w, state);
    }
  }
  restore_subnormals(mode);
}

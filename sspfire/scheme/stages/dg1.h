/* One Euler-Maruyama stage for DG1.

   A cell holds its mean and, for each corner k, the offset from it. Inside a cell the flux is the lowest-order
   Raviart-Thomas field with the faces' fluxes, so the volume term needs no geometry. */
#include "update.h"
#include "corners.h"

/* The volume term: the integral of the flux, less that of the mean, against each basis function's gradient. */
INLINE void volume_term(const Face face[FACES], const vec *mean, Corners offset, Corners residual) {
#if IS_UPWIND && IS_SIMPLEX && DIMENSION > 1 /* A triangle and a tetrahedron have it in closed form. */
  vec spreading = speed(face);
  EACH(f, FACES - 1) spreading += speed(face + f + 1);
  spreading *= 1.0 / (DIMENSION * CORNERS * (CORNERS + 1));
  EACH(v, VARIABLES) EACH(k, CORNERS) {
    vec total = offset[v][0];
    EACH(j, CORNERS - 1) total += offset[v][j + 1];
    const Face *opposite = face + (k < 3 ? (k + 1) % 3 : k);
    residual[v][k] = mul_add(total * (-1.0 / (DIMENSION * CORNERS)), speed(opposite), spreading * (offset[v][k] + total));
  }
#elif IS_UPWIND && DIMENSION == 3 /* The faces' fields are added first, since each has only one or two components. */
  EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = all(0);
  EACH(p, CORNERS) EACH(axis, DIMENSION) {
    vec velocity = all(0);
    EACH(f, FACES) if (face_fields[p][f][axis]) velocity = mul_add(all(face_fields[p][f][axis]), speed(face + f), velocity);
    EACH(v, VARIABLES) {
      const vec carried = velocity * weighted(basis[p], offset[v], CORNERS);
      EACH(k, CORNERS) if (gradients[p][k][axis]) residual[v][k] = mul_add(all(gradients[p][k][axis]), carried, residual[v][k]);
    }
  }
#else
  EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = all(0);
  EACH(f, FACES) EACH(p, CORNERS) {
    vec inside[VARIABLES], carried[VARIABLES];
    EACH(v, VARIABLES) inside[v] = weighted(basis[p], offset[v], CORNERS);
    flux_change(face + f, mean, inside, carried);
    EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = mul_add(all(transport[p][f][k]), carried[v], residual[v][k]);
  }
#endif
}

/* The present variable's traces on the two sides of a face, at its quadrature points, less the cell's mean. */
INLINE void traces_at(const Work *w, int i, int f, vec mean, const double *in, vec left[FACE_CORNERS], vec right[FACE_CORNERS]) {
  vec jump = at(w, scratch(w, MEANS), neighbour(w, i, f)) - mean, inner[FACE_CORNERS], outer[FACE_CORNERS];
  EACH(e, FACE_CORNERS) {
    inner[e] = get(w, i, OFFSET + face_corners[e][f], in);
    outer[e] = at(w, in + start_of(w, OFFSET) * WIDTH, w->mesh.outer[(owned(w, i) * FACE_CORNERS + e) * FACES + f]);
  }
  EACH(g, FACE_CORNERS) {
    left[g] = weighted(face_basis[f][g], inner, FACE_CORNERS);
    right[g] = jump + weighted(face_basis[f][g], outer, FACE_CORNERS);
  }
}

/* What leaves a cell at each quadrature point of a face, less its share of the flux of the mean. */
INLINE void face_outflows(const Work *w, int i, int f, const Face *face, const vec *mean, const double *in, vec outflow_at[FACE_CORNERS][VARIABLES]) {
  vec left[FACE_CORNERS][VARIABLES], right[FACE_CORNERS][VARIABLES];
  FOR_VARIABLES(w, v) {
    vec inner[FACE_CORNERS], outer[FACE_CORNERS];
    traces_at(w, i, f, mean[v], in, inner, outer);
    EACH(g, FACE_CORNERS) left[g][v] = inner[g], right[g][v] = outer[g], outflow_at[g][v] = all(0);
  }
  EACH(g, FACE_CORNERS) add_numerical_flux(outflow_at[g], face, mean, left[g], right[g]);
  EACH(g, FACE_CORNERS) EACH(v, VARIABLES) outflow_at[g][v] /= FACE_CORNERS;
}

/* Add the couplings, once transport has given each variable its outflow and its residual. */
INLINE void couple(const Work *w, int i, const Face face[FACES], const double *in, Corners offset, Cell *cell, Corners residual) {
  FOR_COUPLINGS(w, k, v) {
    vec *sum = cell->coupled + coupling_target[k], *change = residual[coupling_target[k]];
    if (carries_difference[k]) {
      *sum -= cell->outflow[v];
      EACH(j, CORNERS) change[j] -= residual[v][j];
    }
    Face of_field[FACES];
    Corners inside;
    EACH(f, FACES) of_field[f] = (Face){.c = {face_data(face + f, k)}, .parameter = w->parameter};
    volume_term(of_field, cell->mean, offset, inside);
    EACH(j, CORNERS) change[j] += inside[v][j];
    EACH(f, FACES) {
      vec left[FACE_CORNERS], right[FACE_CORNERS];
      traces_at(w, i, f, cell->mean[v], in, left, right);
      EACH(g, FACE_CORNERS) {
        const vec outflow = face_data(face + f, k) * (left[g] + right[g]) * (0.5 / FACE_CORNERS);
        *sum += outflow;
        EACH(e, FACE_CORNERS) change[face_corners[e][f]] = mul_add(all(-face_basis[f][g][e]), outflow, change[face_corners[e][f]]);
      }
    }
  }
}

/* The offsets thin out as the mean does: by the change of volume, and not by a divergence that is ignored. */
INLINE void stretch(const Work *w, int i, vec stretching, const vec offset[CORNERS], vec change[CORNERS]) {
  vec lost = all(0); /* the offsets' mean, which is rounding, and must not be stretched step after step */
  EACH(k, CORNERS) lost = mul_add(shared_pack(geometry(w, i), MASS_SHARES + k), offset[k], lost);
  EACH(k, CORNERS) change[k] = mul_add(stretching, offset[k] - lost, change[k]);
}

INLINE void update(const Work *w, double *out, const double *in, Terms terms, Budget *budget) {
  const int is_divergent = w->step->is_divergent, checks_locally = w->step->checks_locally;
  FOR_EACH(w, inner, i) {
    Cell cell;
    Corners offset, residual;
    Face face[FACES];
    vec speeds[VARIABLES] = {0};
    start_cell(w, i, &cell);
    FOR_VARIABLES(w, v) EACH(k, CORNERS) offset[v][k] = get(w, i, OFFSET + k, in);
    EACH(f, FACES) face[f] = face_at(w, i, f);
    volume_term(face, cell.mean, offset, residual);
    EACH(f, FACES) {
      vec outflow_at[FACE_CORNERS][VARIABLES], at_mean[VARIABLES];
      face_outflows(w, i, f, face + f, cell.mean, in, outflow_at);
      EACH(v, VARIABLES) EACH(g, FACE_CORNERS) {
        cell.outflow[v] += outflow_at[g][v];
        EACH(e, FACE_CORNERS) residual[v][face_corners[e][f]] = mul_add(all(-face_basis[f][g][e]), outflow_at[g][v], residual[v][face_corners[e][f]]);
      }
      add_face(w, i, f, face + f, is_divergent, &cell, at_mean);
      EACH(v, VARIABLES) speeds[v] += H(face + f, cell.mean[v], 1);
      if (is_divergent) EACH(v, VARIABLES) EACH(k, CORNERS) residual[v][k] = mul_add(all(-1.0 / CORNERS), at_mean[v], residual[v][k]);
    }
    couple(w, i, face, in, offset, &cell, residual);
    Sourced found;
    if (HAS_SOURCES) find_sources(w, i, cell.mean, offset, in, &found);
    FOR_VARIABLES(w, v) {
      vec mean = moved_mean(w, i, &cell, is_divergent, checks_locally, budget), inverse = per_volume(w, i), moved[CORNERS];
      EACH(k, CORNERS) moved[k] = offset[v][k];
      relax(w, i, offset[v], moved);
      if (IGNORES_DIVERGENCE || CHANGES_VOLUME) stretch(w, i, (IGNORES_DIVERGENCE ? speeds[v] : -volume_gain(w, i)) * inverse, offset[v], moved);
      const vec sourced = HAS_SOURCES ? add_source(w, i, &found, residual[v], moved) : all(0);
      if (HAS_INDUCED && is_induced[number(w)]) EACH(k, CORNERS) moved[k] += induced(w, i, OFFSET + k);
      put_average(w, i, MEAN, out, driven_mean(w, i, &cell, sourced_mean(w, i, &cell, mean, sourced, budget), budget), terms);
      EACH(k, CORNERS) {
        vec change = all(0);
        EACH(j, CORNERS) change = mul_add(shared_pack(geometry(w, i), SLOPE_RESPONSE + k * CORNERS + j), residual[v][j], change);
        put_average(w, i, OFFSET + k, out, mul_add(change, inverse, moved[k]), terms);
      }
    }
  }
}

/* For one variable, once its MEANS is filled. */
INLINE void prepare(const Work *w) { prepare_diffusion(w); }

INLINE Budget advance(const Work *w, double *out, const double *in, const Terms *terms) {
  Budget budget = {0};
  if (terms->count) update(w, out, in, *terms, &budget);
  else update(w, out, in, (Terms){0}, &budget); /* as usual */
  FOR_OPEN_FACES(w, i, f) {
    const Face face = face_at(w, i, f);
    vec mean[VARIABLES], outflow_at[FACE_CORNERS][VARIABLES], leaving[VARIABLES];
    FOR_VARIABLES(w, v) mean[v] = pack(scratch(w, MEANS), i);
    face_flux(&face, mean, leaving);
    face_outflows(w, i, f, &face, mean, in, outflow_at);
    EACH(v, VARIABLES) EACH(g, FACE_CORNERS) leaving[v] += outflow_at[g][v];
    EACH(v, VARIABLES) count_entering(&budget, v, -if_positive(is_boundary(w, i, f), leaving[v], all(0)));
  }
  return budget;
}

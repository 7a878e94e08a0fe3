/* The face fluxes of local noise modes. fields/eddies/modes.py is the NumPy twin. */
#include "layout.h"

typedef struct {
  int64_t slots, modes, places;
  int64_t terms;               /* of a face's flux, or 0 if that is the difference of two slots */
  const int32_t *first, *mode; /* by slot, where its bumps start; and the mode of each */
  const double *bump;
  const int32_t *slot;         /* [place of a face][term] */
  const double *weight;        /* likewise */
  double *stream;              /* [slot][lane] */
} Bumps;

INLINE void set_members(double *values, int64_t i, vec x) { memcpy(values + i * LANES, &x, LANES * sizeof(double)); }

/* out[block][place][lane], from dS[block][mode][lane]. */
void eddy_fluxes(const Bumps *bumps, int64_t blocks, const double *amplitude, const double *dS, int64_t is_added, double *out) {
  const Bumps b = *bumps;
  for (; blocks--; dS += b.modes * LANES, out += b.places * LANES) {
    for (int64_t v = 0; v < b.slots; v++) {
      vec sum = all(0);
      for (int32_t k = b.first[v]; k < b.first[v + 1]; k++) sum = mul_add(all(b.bump[k]), of_members(dS, b.mode[k]), sum);
      set_members(b.stream, v, sum * amplitude[v]);
    }
    for (int64_t f = 0; f < b.places; f++) {
      vec flux = b.terms ? all(0) : of_members(b.stream, b.slot[2 * f + 1]) - of_members(b.stream, b.slot[2 * f]);
      for (int64_t k = f * b.terms; k < (f + 1) * b.terms; k++) flux += b.weight[k] * of_members(b.stream, b.slot[k]);
      set_members(out, f, is_added ? of_members(out, f) + flux : flux);
    }
  }
}

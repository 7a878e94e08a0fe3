/* The peak, the arrival and the dose of the values that a cell passes through. scheme/passage.py is the NumPy twin. */
#pragma once
#include "layout.h"

/* Three arrays in the layout of a state. An arrival has a meaning only where the peak is above the threshold. */
typedef struct {
  double above;
  double *peak, *arrival, *dose;
} Exposed;

/* Takes in values that go linearly from `old` to `new` over a time `length` from `start`, in the lanes where that length
   is positive. Memory sets the pace, so it touches no dose in clean water, and writes no peak that has not risen. */
INLINE void extend_pack(const Exposed *e, int64_t i, vec old, vec new, vec start, vec length) {
  const vec added = if_positive(length, 0.5 * length * (old + new), all(0));
  if (any_less(all(0), magnitude(added))) set_pack(e->dose, i, pack(e->dose, i) + added);
  const vec peak = pack(e->peak, i), reached = if_positive(length, most(old, new), peak);
  if (!any_less(peak, reached)) return;
  set_pack(e->peak, i, most(reached, peak));
  const vec above = all(e->above), arriving = if_less(above, peak, above, reached);
  if (!RARELY(any_less(above, arriving))) return;
  const vec share = if_less(old, above, (above - old) / (new - old), all(0));
  set_pack(e->arrival, i, if_less(above, arriving, start + length * share, pack(e->arrival, i)));
}

/* The peak, arrival, dose and duration of the values that a cell passes through. scheme/passage.py is the NumPy twin. */
#pragma once
#include "layout.h"

/* Five arrays in the layout of a state. An arrival has a meaning only where the peak is above the threshold. */
typedef struct {
  double above;
  double *peak, *arrival, *dose, *duration, *peak_time;
} Exposed;

/* Takes in values that go linearly from `old` to `new` over a time `length` from `start`, in the lanes where that length
   is positive. Memory sets the pace, so it touches no dose in clean water, and writes no peak that has not risen. */
INLINE void extend_pack(const Exposed *e, int64_t i, vec old, vec new, vec start, vec length) {
  const vec added = if_positive(length, 0.5 * length * (old + new), all(0));
  if (any_less(all(0), magnitude(added))) set_pack(e->dose, i, pack(e->dose, i) + added);
  const vec peak = pack(e->peak, i), reached = if_positive(length, most(old, new), peak);
  const vec above = all(e->above), high = most(old, new), low = least(old, new);
  if (any_less(above, high)) {
    const vec spent = length * if_less(low, above, (high - above) / (high - low), all(1));
    set_pack(e->duration, i, pack(e->duration, i) + if_positive(length, if_less(above, high, spent, all(0)), all(0)));
  }
  if (!any_less(peak, reached)) return;
  set_pack(e->peak, i, most(reached, peak));
  set_pack(e->peak_time, i, if_less(peak, reached, if_less(old, new, start + length, start), pack(e->peak_time, i)));
  const vec arriving = if_less(above, peak, above, reached);
  if (!RARELY(any_less(above, arriving))) return;
  const vec share = if_less(old, above, (above - old) / (new - old), all(0));
  set_pack(e->arrival, i, if_less(above, arriving, start + length * share, pack(e->arrival, i)));
}

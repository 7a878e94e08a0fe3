/* phi(r) ahead / 2: the third-order offset, as far as both differences allow. */
#define HAS_LINE_OFFSET
INLINE vec line_offset(vec behind, vec ahead) {
  vec third_order = mul_add(ahead, all(1.0 / 3), behind * (1.0 / 6));
  return clamp(third_order, least(most(behind, ahead), all(0)), most(least(behind, ahead), all(0)));
}

#include "line.h"
